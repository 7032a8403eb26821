import pytest

from meshnode.errors import InputError
from meshnode.log.events import PURGE, new_event
from tests.log.samples import everything, next_commit, note, payload_of, send, texts, with_notes
from tests.support.nodes import commits_of, deliver, enrol, exchange

SECRET = note("hunter2")


def purge_of(event):
    return new_event(PURGE, 2, b"", subject=event.id.hex())


def test_a_purge_erases_the_payload_everywhere_and_hashes_still_verify(new_mesh):
    a, b, late = new_mesh("a", "b", "late")
    a._log.append([SECRET, note("kept")])
    deliver(a, b)
    b._log.purge(SECRET.id.hex()[:8])
    deliver(b, a)
    deliver(a, late)
    for node in (a, b, late):
        assert payload_of(node, SECRET) is None
        assert texts(with_notes(node)) == ["kept"]
        assert node.verify().ok
    assert a.verify() == b.verify() == late.verify()


def test_a_purged_text_is_in_no_file_of_an_open_node(new_mesh):
    a, b = new_mesh("a", "b")
    for number in range(30):
        a.memory.learn(f"note {number} " * 20, subject="a.py")
        if number == 10:
            target = a.memory.learn("the password is hunter2", subject="a.py")
    deliver(a, b)

    def holders():
        files = [path for node in (a, b) for path in node.path.iterdir()]
        return {path.parent.name for path in files if b"hunter2" in path.read_bytes()}

    assert holders() == {"a", "b"}
    a._log.purge(target)
    deliver(a, b)
    assert holders() == set()


def test_a_purge_reaches_a_projection_that_only_another_process_has(node):
    with_notes(node).append([SECRET, note("kept")])
    node._log.purge(SECRET.id.hex())
    assert "hunter2" not in "".join(everything(node))
    assert texts(with_notes(node)) == ["kept"]


def test_a_purged_event_stays_purged_when_it_arrives_again(new_mesh):
    a, b = new_mesh("a", "b")
    for node in (a, b):
        node._log.append([SECRET])
    unpurged = commits_of(a)
    a._log.purge(SECRET.id.hex())
    a._log.receive(unpurged)
    deliver(b, a)
    assert a._log.append([SECRET]) == 0
    assert payload_of(a, SECRET) is None
    assert a.verify().ok


def test_a_purge_may_arrive_before_its_target(new_mesh):
    a, b = new_mesh("a", "b")
    a._log.append([SECRET])
    b._log.append([purge_of(SECRET)])
    exchange(a, b)
    assert payload_of(a, SECRET) is payload_of(b, SECRET) is None
    assert a.verify().ok
    assert a.verify() == b.verify()


def test_a_payload_that_was_withheld_is_filled_in_when_it_comes(new_mesh):
    a, b = new_mesh("a", "b")
    whole = next_commit(a, [SECRET]).signed
    send(b, whole._replace(payloads=(None,)))
    assert texts(with_notes(b)) == []
    send(b, whole)
    assert texts(with_notes(b)) == ["hunter2"]
    assert b.verify().ok


def test_purging_twice_or_purging_a_local_event_adds_no_commit(node):
    private = note("private", local=True)
    node._log.append([SECRET, private])
    node._log.purge(SECRET.id.hex())
    heads = node.heads()
    for event in (SECRET, private):
        node._log.purge(event.id.hex())
    assert (node.heads(), payload_of(node, private)) == (heads, None)


def test_membership_cannot_be_purged(node):
    (founding,) = commits_of(node)[0].events
    with pytest.raises(InputError, match="cannot be purged"):
        node._log.purge(founding.id.hex())
    node._log.append([purge_of(founding), new_event(PURGE, 2, b"", subject="no id")])
    assert payload_of(node, founding) == founding.payload
    assert node.verify().ok


def test_what_a_node_purged_before_joining_stays_purged(new_node):
    a, b = new_node("a"), new_node("b")
    b._log.append([SECRET])
    b._log.purge(SECRET.id.hex())
    enrol(a, b)
    assert payload_of(a, SECRET) is None
    assert a.verify().ok
    assert a.verify() == b.verify()
