"""Edits that the release wrote, purged by either version. Commits travel in a file."""

import ast

import pytest

from tests.released.versions import TODAY

pytestmark = pytest.mark.slow

REST = "line 0\nline 2\nline 3\nline 4\n"

_FOUND = """
import os, sys
from meshnode import Node, times
from meshnode.team import Role, enrolment, certificates, tokens
old, new = (Node.init(os.path.join(sys.argv[1], name), name=name) for name in ("old", "new"))
token = tokens.decode(enrolment.invite(old._team, [], Role.MEMBER, 1, times.DAY, os.urandom))
application = enrolment.apply(new._team, token, "new")
admission = enrolment.admit(old._team, certificates.fingerprint(token.guest), application)
enrolment.accept(new._team, token, admission)
"""

_VISIT = """
import pickle, sys
from pathlib import Path
from meshnode import Node
from meshnode.log import codec, history
from meshnode.records import Splice, Unset
node, file = Node.open(sys.argv[1]), Path(sys.argv[1]).with_name("commits")
if file.exists():
    node._log.receive([codec.parse(each) for each in pickle.loads(file.read_bytes())])
def put(edit):
    node.records.put("notes", "one", {"t": edit})
def write():
    for number in range(5):
        put(Splice(f"line {number}\\n"))
def purge():
    node.purge(node.records.history("notes", "one")[-2].id)
exec(sys.argv[2])
with node._log.reading() as db:
    file.write_bytes(pickle.dumps(history.load(db, history.beyond(db, ()), 1 << 40)))
assert node.verify().ok
record = node.records.get("notes", "one")
print(repr(record and record.fields))
"""


@pytest.fixture
def visit(release, tmp_path):
    """Has a node take in the other's commits and run some code. Returns the record's fields."""
    release.python("-c", _FOUND, tmp_path)

    def visit(name, code="", version=None):
        version = version or (release if name == "old" else TODAY)
        return ast.literal_eval(version.python("-c", _VISIT, tmp_path / name, code))

    return visit


def test_the_release_shows_the_right_text_after_our_purge_and_goes_on_editing(visit):
    visit("old", "write()")
    assert visit("new", "purge()") == {"t": REST}
    assert visit("old", "put(Splice('more'))") == visit("new") == {"t": REST + "more"}


def test_we_write_the_twin_for_the_release_s_purge(visit):
    visit("old", "write()")
    visit("new")
    visit("old", "purge()")
    assert (visit("new"), visit("old")) == ({"t": REST}, {"t": "line 0\n"})
    assert visit("old", version=TODAY) == {"t": REST}


def test_an_upgrade_brings_back_the_lines_that_the_release_s_purge_hid(visit):
    assert visit("old", "write(); purge()") == {"t": "line 0\n"}
    assert visit("new") == visit("old", version=TODAY) == {"t": REST}


@pytest.mark.parametrize(
    ("removal", "left"), [("put(Unset())", {}), ("node.records.delete('notes', 'one')", None)]
)
def test_our_purge_brings_nothing_back_on_the_release(visit, removal, left):
    visit("old", f"write(); {removal}")
    assert visit("new", "purge()") == visit("old") == left
