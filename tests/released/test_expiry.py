"""A folder that the release wrote loses nothing on opening, and then expires as any other."""

import pytest

from tests.released.versions import TODAY

pytestmark = pytest.mark.slow

_VISIT = """
import sys, time
from meshnode import Node
node = Node.init(sys.argv[1], clock=lambda: int((time.time() + int(sys.argv[2]) * 86400) * 1e6))
error = {"tool": "Bash", "error": "quota exceeded", "files": ["a.py"]}
if sys.argv[2] == "0":
    node.memory.ingest({"type": "agent.tool_error", "data": error})
    node.memory.learn("Mine alone", subject="a.py", private=True)
node.memory.ingest({"type": "agent.file_edit", "data": {"file": "a.py"}})
assert node.verify().ok
print(*(each.kind.split(".")[1] for each in reversed(node.recent(99)) if each.private))
"""


def test_the_release_s_edits_and_errors_expire_and_it_still_opens_the_folder(release, tmp_path):
    def visit(version, days):
        return version.python("-c", _VISIT, tmp_path / "node", days).split()

    written = visit(release, 0)
    assert visit(TODAY, 40) == [*written, "file_edit"]
    assert visit(TODAY, 41) == ["learning", "file_edit", "file_edit"]
    assert visit(release, 42) == ["learning", "file_edit", "file_edit", "file_edit"]
