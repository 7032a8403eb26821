"""The release passes on which remote the mesh uses, without knowing what that is."""

import pytest

from meshnode import Node
from tests.released.test_mixed_mesh import Teammate
from tests.support.git_hosts import bare_repository
from tests.support.nodes import enrol, exchange_all

pytestmark = pytest.mark.slow


def test_a_member_hears_of_the_remote_through_a_released_node(release, processes, tmp_path):
    bare_repository(host := tmp_path / "host.git")
    with (
        Node.init(tmp_path / "ann", name="ann") as ann,
        Node.init(tmp_path / "bo", name="bo") as bo,
    ):
        with Node.init(tmp_path / "old", name="old") as relay:
            enrol(ann, relay)
            enrol(ann, bo)
            exchange_all([ann, relay, bo])
        old = Teammate("old", release, tmp_path / "old", processes)
        address = old.up()
        ann.remote.add(str(host))
        ann.network.sync(address)
        bo.network.sync(address)
        assert bo.remote.status().url == str(host)
        assert old("verify")["ok"]
