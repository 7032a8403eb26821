"""An instance that its restored owner ran twice, written by one version and read by the other."""

import pytest

from meshnode import Node
from tests.released.versions import TODAY

pytestmark = pytest.mark.slow

FORK = """
import sys
import time
from pathlib import Path
from meshnode import Node
from meshnode.log import codec, history
from tests.workflows.orders import order

def owning(node):
    node.workflows.register(order)
    node.workflows.run_on(node.heartbeat)
    return node

def send(node, event):
    node.workflows.resume("order", "1", event)
    node.heartbeat.settle()

def clock():
    return time.time_ns() // 1000 + days * 86_400_000_000

root, days, is_open = Path(sys.argv[1]), 0, sys.argv[2] == "open"
owner = owning(Node.init(root / "lost", name="owner", clock=clock))
owner.workflows.start("order", "1")
owner.backup(root / "backup.tar")
send(owner, "approved")
if not is_open:
    send(owner, "signed")
days += 1
Node.restore(root / "backup.tar", root / "owner").close()
restored = owning(Node.open(root / "owner", clock=clock))
restored.heartbeat.step() if is_open else restored.heartbeat.settle()
with owner._log.reading() as db:
    signed = history.load(db, history.beyond(db, ()), 1 << 40)
restored._log.receive([codec.parse(each) for each in signed])
if is_open:
    send(restored, "signed")
"""

STATUS = """
import sys
from meshnode import Node
print(Node.open(sys.argv[1]).workflows.get("order", "1").status)
"""


def test_both_histories_that_the_release_wrote_are_shown(release, tmp_path):
    release.python("-c", FORK, tmp_path, "completed")
    with Node.open(tmp_path / "owner") as node:
        instance = node.workflows.get("order", "1")
    assert (instance.status, instance.ran_twice_on) == ("completed", ("owner",))
    assert instance.context.steps.keys() == {"review", "ship", "receipt", "archive"}
    assert {entry.step for _, entry in instance.superseded} == {"review", "refund", "notify", ""}


def test_the_release_reads_an_instance_that_went_on_after_a_fork(release, tmp_path):
    TODAY.python("-c", FORK, tmp_path, "open")
    assert release.python("-c", STATUS, tmp_path / "owner") == "completed\n"
