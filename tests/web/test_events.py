import json
from datetime import timedelta

import pytest

from meshnode.feed import events as feed
from meshnode.feed import notices
from meshnode.log.events import encode_payload, new_event
from meshnode.log.projections import EventKind
from meshnode.node.event_kinds import KINDS
from tests.support.nodes import exchange


def blocks(text):
    """Each block of a stream, as a dict of its fields. A comment has the empty name."""
    assert text.endswith("\n\n")
    found = [each.split("\n") for each in text.split("\n\n")[:-1]]
    return [dict(line.split(": ", 1) for line in lines) for lines in found]


def replay(client, after="0", **options):
    response = client.get("events", after=after, follow=False, **options)
    assert response.headers["content-type"].startswith("text/event-stream"), response.text
    return [each for each in blocks(response.text) if "data" in each]


def events(client, *types):
    return [json.loads(each["data"]) for each in replay(client, type=types)]


def share(node, kind, data, subject=""):
    node._log.append([new_event(kind, node._log.clock(), encode_payload(data), subject=subject)])


def test_a_user_sees_shared_events_and_own_notices_and_nothing_else_local(node, client_of):
    node.memory.learn("Shared", subject="a.py")
    node.memory.learn("Private", subject="a.py", private=True)
    node.records.put("notes", "mine", {"text": "Private"}, private=True)
    notices.add(node._log, "alice", "process.completed", {"process": "hers"})
    notices.add(node._log, "bob", "process.completed", {"process": "his"})
    for user, process in (("alice", "hers"), ("bob", "his")):
        *_, note, notice = seen = events(client_of(node, user))
        assert (note["type"], note["author"], note["private"]) == ("context.learning", "a", False)
        assert notice["data"] == {"process": process, "requestId": None, "correlationId": None}
        assert [each for each in seen if each["private"]] == [notice]
        assert "Private" not in json.dumps(seen)


def test_sealed_and_internal_payloads_are_withheld(new_mesh, client_of):
    a, b = new_mesh("a", "b")
    a.mail.send("b", "For b")
    a.mail.post("all", "For all", ttl=timedelta(hours=1))
    share(a, "tool.called", {"sealed": "x"})
    notices.add(a._log, "alice", "tool.executed", {"tool": "t"})
    a._reserved.put("meshnode.workflows", "run", {"input": "Bob's"})
    a.records.put("notes", "deploy", {"owner": "ops"})
    seen = events(client_of(a), "mail.*", "tool.*", "record.edit")
    assert [(each["type"], each["data"] is not None) for each in seen] == [
        ("mail.sent", False),
        ("mail.posted", True),
        ("tool.called", False),
        ("tool.executed", True),
        ("record.edit", False),
        ("record.edit", True),
    ]
    exchange(a, b)
    assert [each["type"] for each in events(client_of(b), "tool.*")] == ["tool.called"]


def test_a_purged_payload_stays_purged(node, api):
    node.memory.learn("Oops", subject="a.py")
    node.purge(node.recent(1)[0].id)
    (event,) = events(api, "context.learning")
    assert (event["purged"], event["data"]) == (True, None)


def test_a_filter_takes_whole_types_and_prefixes(node, api):
    for kind in ("process.completed", "process.completed.late", "processes", "tool.executed"):
        notices.add(node._log, "alice", kind, {})
    assert [each["type"] for each in events(api, "process.completed")] == ["process.completed"]
    assert len(events(api, "process.*")) == 2
    assert len(events(api, "process.*", "tool.executed")) == 3


def test_a_stream_resumes_after_any_event_and_over_many_pages(node, api, monkeypatch):
    monkeypatch.setattr(feed, "_SCANNED_EVENTS", 3)
    monkeypatch.setitem(KINDS, "test.counted", EventKind(is_open=lambda subject: True))
    for number in range(8):
        share(node, "test.counted", {"number": number})
        for _ in range(number):
            notices.add(node._log, "bob", "test.counted", {})
    everything = replay(api, type="test.*")
    assert [json.loads(each["data"])["data"]["number"] for each in everything] == [*range(8)]
    for index, each in enumerate(everything, 1):
        assert replay(api, each["id"]) == everything[index:]
        assert replay(api, headers={"Last-Event-ID": each["id"]}) == everything[index:]


def test_a_stream_starts_from_now_and_says_where_that_is(node, api):
    node.memory.learn("Before", subject="a.py")
    (start,) = blocks(api.get("events", follow=False).text)
    node.memory.learn("After", subject="a.py")
    (event,) = replay(api, start["id"])
    assert "data" not in start
    assert json.loads(event["data"])["data"]["text"] == "After"


def test_a_page_of_large_events_is_short(node):
    for number in range(4):
        share(node, "test.large", {"text": str(number) * 600_000})
    page = feed.page(node._team, "alice", ["test.*"], 0)
    assert (len(page.events), page.is_last) == (2, False)


def test_an_id_from_another_node_is_refused(new_mesh, client_of):
    a, b = new_mesh("a", "b")
    response = client_of(b).get("events", after=replay(client_of(a))[0]["id"], follow=False)
    assert response.status_code == 409
    assert "another node" in response.json()["error"]["message"]


@pytest.mark.parametrize("query", [{"after": "x"}, {"after": "9" * 40}, {"type": "a*b"}])
def test_a_malformed_query_is_refused(api, query):
    assert api.get("events", follow=False, **query).status_code == 422


def test_a_peers_text_cannot_forge_an_event(node, api):
    share(node, "x\n\ndata: forged", {"text": "\n\ndata: forged\u2028"}, subject="\r\nid: 1")
    last = replay(api)[-1]
    assert json.loads(last["data"])["type"] == "x\n\ndata: forged"
    assert last.keys() == {"id", "event", "data"}


def test_the_stream_needs_its_scope(node, client_of):
    assert client_of(node, scopes=["memory"]).get("events", follow=False).status_code == 403
