import os
import shutil
import signal
from contextlib import ExitStack

import pytest

from tests.netns.lan import Lan


@pytest.fixture
def lan(new_node, monkeypatch):
    """It depends on `new_node` so that the daemons end before their nodes are closed."""
    assert os.geteuid() == 0, "making network namespaces needs root"
    monkeypatch.setenv("PATH", os.environ["PATH"] + ":/usr/sbin:/sbin")
    for tool, package in {"ip": "iproute2", "tc": "iproute2", "nft": "nftables"}.items():
        assert shutil.which(tool), f"`{tool}` is missing; install {package}"
    with ExitStack() as cleanup:
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up
        cleanup.callback(signal.signal, signal.SIGTERM, previous)
        yield Lan(cleanup)
