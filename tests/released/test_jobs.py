"""A CI job and the node that serves it may be of different versions."""

import pytest

from tests.released.test_mixed_mesh import Teammate
from tests.released.versions import TODAY

pytestmark = pytest.mark.slow

JOB = """
import sys
from meshnode import EphemeralNode
with EphemeralNode(sys.argv[1]) as node:
    memory = node.memory
    memory.learn("Tokens are signed", subject="src/keys.py")
    memory.ingest({"type": "ci.run.failed", "data": {
        "task": "test_login", "files": ["src/auth.py"], "error": "the token has expired"}})
    memory.ingest({"type": "vcs.commit", "data": {
        "hash": "a" * 40, "message": "Rotate a token", "files": ["src/auth.py", "src/keys.py"]}})
    for answer in (memory.hint("src/auth.py"), memory.context("src/auth.py")):
        assert "Tokens last an hour" in str(answer) and "has expired" in str(answer), answer
    assert memory.related("src/auth.py") == ["src/keys.py"]
    print(*sorted({hit.kind for hit in memory.search("token") if str(hit)}))
"""


@pytest.mark.parametrize("older", ["job", "node"])
def test_a_job_writes_and_asks_through_a_node_of_the_other_version(
    older, release, processes, tmp_path
):
    serving, asking = (TODAY, release) if older == "job" else (release, TODAY)
    host = Teammate("host", serving, tmp_path / "host", processes)
    host("init", "--name", "host")
    host("learn", "Tokens last an hour", "--subject", "src/auth.py")
    token = host("invite", "--ephemeral", "--address", host.up())["token"]
    assert asking.python("-c", JOB, token).split() == ["commit", "failure", "note"]
    assert host("search", "signed")[0]["author"] == "ci"
