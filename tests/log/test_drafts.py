"""A draft becomes what projecting in place would have given, or is refused."""

from contextlib import closing

import pytest

from meshnode.log import expiry, projections
from meshnode.log.database import Database
from meshnode.log.drafts import Draft
from meshnode.log.entries import find
from meshnode.log.events import new_event
from meshnode.node.core import MIGRATIONS
from meshnode.node.projector import DRAFTED
from tests.support.nodes import invitation_from, redeem


@pytest.fixture
def node(new_node, monkeypatch):
    """One whose writes leave the drafted projections behind, with a step of a few events."""
    monkeypatch.setattr(projections, "STEP_EVENTS", 4)
    node = new_node("a")
    node._log.refresh()
    with node._log.leaving_behind(DRAFTED):
        yield node


@pytest.fixture
def draft(node):
    with closing(Database(node._log.database.path, MIGRATIONS)) as database:
        yield Draft(database, node._log.mesh, DRAFTED)


def write(node, count=1, local=False):
    payloads = [b'{"subject":"a%d.py","text":"Note %d"}' % (n % 3, n) for n in range(count)]
    events = [new_event("context.learning", node._log.clock(), p, local=local) for p in payloads]
    for event in events:
        node._log.append([event])
    return events[0].id.hex()


def follow(draft):
    while draft.advance():
        pass


def schema(node):
    with node._log.reading() as db:
        return sorted(db.execute("SELECT name, tbl_name, sql FROM sqlite_master"))


def lag(node):
    with node._log.reading() as db:
        end, cursors = projections.progress(db)
    return {end - cursors[each.key] for each in DRAFTED}


def test_an_installed_draft_has_the_same_tables_indexes_and_rows_as_a_rebuild(node, draft):
    before = schema(node)
    write(node, 10)
    write(node, local=True)
    node._log.append([invalid := new_event("context.learning", 0, b"{}")])
    node.purge(write(node))
    follow(draft)
    write(node, 2)
    assert draft.install()
    assert lag(node) == {2}
    assert schema(node) == before
    with node._log.reading() as db:
        assert [each[0] for each in projections.skipped_events(db)] == [invalid.id]
    assert node.verify().ok
    assert node.memory.count() == 12  # the shared ones


def test_no_query_depends_on_a_draft_that_is_under_way(node, draft):
    write(node, 10)
    assert draft.advance()
    assert len(node.memory.notes()) == 10
    assert draft.install()
    assert len(node.memory.notes()) == 10
    assert node.verify().ok


def test_a_draft_that_took_in_an_event_before_its_purge_is_refused(node, draft):
    note = write(node, 3)
    follow(draft)
    node.purge(note)
    follow(draft)
    assert not draft.install()
    assert node.verify().ok


def test_a_draft_that_took_in_an_event_before_its_expiry_is_refused(node, draft):
    note = write(node, 3, local=True)
    follow(draft)
    with node._log.database.writing() as db:
        expiry.delete(db, node._log.projections, [find(db, note)])
    assert not draft.install()
    assert node.verify().ok


def test_a_draft_neither_follows_nor_enters_the_log_of_another_mesh(node, draft, new_node):
    write(node, 3)
    follow(draft)
    inviter = new_node("b")
    redeem(inviter, node, invitation_from(inviter))
    write(node, 10)
    assert not draft.advance()
    assert not draft.install()
