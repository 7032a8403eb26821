"""A node that is read-only to one process, as in Codex's sandbox, while others can write to it."""

import subprocess
import sys

import pytest

from meshnode import Node

pytestmark = pytest.mark.netns

_READ_ONLY = 'mount --bind "$0" "$0" && mount -o remount,ro,bind "$0" && exec "$@"'
READS_ACROSS_A_WRITE = """
import sys
from meshnode import Node
with Node.open(sys.argv[1]) as node:
    with node._log.database.reading() as db:
        print(db.execute("SELECT count(*) FROM sqlite_master").fetchone(), flush=True)
        input()
        print(db.execute("PRAGMA integrity_check").fetchone()[0])
    print(len(node.memory.notes()))
"""


def sandboxed(folder, *arguments):
    return ["unshare", "--mount", "sh", "-c", _READ_ONLY, folder, sys.executable, *arguments]


def run(folder, *arguments):
    command = sandboxed(folder, "-m", "meshnode", "--dir", folder, *arguments)
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize("is_open_outside", [False, True])
def test_reading_is_current_and_a_write_names_the_way_out(node, is_open_outside):
    node.memory.learn("The cache must stay bounded", subject="a.py")
    if not is_open_outside:
        node.close()
    assert (node.path / "log.db-wal").exists() == is_open_outside
    for arguments in (["hint", "a.py"], ["search", "bounded"], ["notes"], ["briefing"]):
        assert "stay bounded" in run(node.path, *arguments).stdout
    for arguments in (["learn", "More", "--subject", "a.py"], ["mail", "post", "news", "Lunch"]):
        refused = run(node.path, *arguments)
        assert (refused.returncode, refused.stderr.count("\n")) == (1, 1)
        assert "read-only here" in refused.stderr
        assert "MCP tools, or run the command outside the sandbox" in refused.stderr


def test_a_node_that_cannot_be_created_names_the_way_out_too(tmp_path):
    command = sandboxed(tmp_path, "-m", "meshnode", "--dir", tmp_path / "node", "init")
    refused = subprocess.run(command, capture_output=True, text=True)
    assert refused.stderr.endswith("system; in an agent's sandbox, run the command outside it\n")


def test_a_read_is_not_torn_by_a_writer_outside_and_the_next_one_is_current(node):
    node.close()
    command = sandboxed(node.path, "-c", READS_ACROSS_A_WRITE, node.path)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as reader:
        reader.stdout.readline()
        with Node.open(node.path) as outside:
            for number in range(20):
                outside.memory.learn(f"Lesson {number} " + "word " * 300, subject="a.py")
        assert reader.communicate("\n")[0].split() == ["ok", "20"]
