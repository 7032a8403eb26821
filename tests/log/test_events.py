from hashlib import sha256

import pytest

from meshnode.base import times
from meshnode.errors import InputError, NotFoundError
from meshnode.log import entries
from meshnode.log.events import MAX_PAYLOAD_BYTES, decode_payload, encode_payload, new_event
from tests.log.samples import everything, note, payload_of, rows
from tests.support.nodes import commits_of, deliver

PLAIN = {"kind": "k", "at": 5, "payload": b"{}"}


def ids(count):
    return [number.to_bytes(32) for number in range(count)]


def nested(levels):
    return b'{"a":' * levels + b"1" + b"}" * levels


def test_an_id_is_the_hash_of_the_stored_format():
    content = b"meshnode event\0" + bytes.fromhex("0000000000000005 0001 0002") + b"ksu"
    expected = sha256(content + sha256(b"{}").digest() + b"".join(ids(2))).digest()
    assert new_event(**PLAIN, subject="su", parents=ids(2)[::-1]).id == expected


def test_every_field_changes_the_id():
    changes = [{}, {"kind": "ks"}, {"subject": "s"}, {"at": 6}, {"payload": b"[]"}]
    changes += [{"parents": ids(1)}, {"local": True}]
    assert len({new_event(**PLAIN | change).id for change in changes}) == len(changes)


def test_equal_values_have_equal_payloads():
    assert encode_payload({"b": [1], "a": "é"}) == '{"a":"é","b":[1]}'.encode()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"payload": bytes(MAX_PAYLOAD_BYTES + 1)}, "limit is 1,048,576"),
        ({"kind": ""}, "kind"),
        ({"kind": "é" * 33}, "kind"),
        ({"subject": "s" * 1025}, "subject"),
        ({"subject": "\ud800"}, "Unicode"),
        ({"at": times.LATEST + 1}, "time"),
        ({"at": times.EARLIEST - 1}, "time"),
        ({"parents": ids(1025)}, "parent"),
        ({"parents": ids(1) * 2}, "parent"),
        ({"parents": [b"short"]}, "parent"),
    ],
)
def test_an_event_past_a_limit_is_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        new_event(**PLAIN | change)


def test_events_at_every_limit_replicate(new_mesh):
    a, b = new_mesh("a", "b")
    payload = bytes(MAX_PAYLOAD_BYTES)
    events = [
        new_event("k" * 64, times.LATEST - n, payload, subject="\0" * 1024, parents=ids(1024))
        for n in range(5)
    ]
    a._log.append(events)
    deliver(a, b)
    assert [payload_of(b, event) for event in events] == [payload] * 5
    assert b.verify().ok


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        b"[]",
        b"\xff",
        b'{"a":NaN}',
        b'{"a":1e999}',
        b'{"a":"\\ud800"}',
        nested(33),
        nested(5000),
    ],
    ids=range(8),
)
def test_a_payload_that_is_not_a_plain_json_object_is_invalid(payload):
    with pytest.raises(InputError):
        decode_payload(payload)


def test_a_payload_may_be_nested_32_levels_deep():
    value = decode_payload(nested(32))
    assert encode_payload(value) == nested(32)
    with pytest.raises(InputError, match="32 levels"):
        encode_payload([value])


def test_a_subject_that_peers_would_refuse_is_refused_when_written(node):
    before = everything(node)
    with pytest.raises(InputError, match="reserved"):
        node._log.append([note("fine"), note("x", subject="@types/node")])
    assert everything(node) == before


def test_a_long_call_is_split_unless_it_must_stay_whole(node):
    node._log.append([note(f"split {n}") for n in range(600)])
    node._log.append([note(f"whole {n}") for n in range(600)], whole=True)
    assert [len(commit.events) for commit in commits_of(node)] == [1, 256, 256, 88, 600]
    with pytest.raises(InputError, match="split it"):
        node._log.append([note(n) for n in range(4097)], whole=True)


def test_local_events_are_in_no_commit(new_mesh):
    a, b = new_mesh("a", "b")
    heads = a.heads()
    a._log.append([note("private", local=True)])
    assert a.heads() == heads
    a._log.append([note("also private", local=True), note("shared")])
    deliver(a, b)
    assert rows(b, "SELECT id FROM events WHERE kind = 'test.note'") == [(note("shared").id,)]
    assert a.verify().digest == b.verify().digest


def test_an_event_is_found_by_a_prefix_of_its_id(node):
    event = note("x")
    node._log.append([event])
    with node._log.reading() as db:
        assert entries.find(db, event.id.hex()[:7].upper()).id == event.id
        with pytest.raises(NotFoundError):
            entries.find(db, "0" * 64)
        with pytest.raises(InputError, match="not an event id"):
            entries.find(db, "abc")
