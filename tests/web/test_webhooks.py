import base64
import re
from pathlib import Path

import pytest

from meshnode import Node
from meshnode.base import times
from meshnode.feed import notices
from meshnode.node import plugins
from meshnode.webhooks import deliveries, sender
from tests.support.services import STALL, Answer, HttpService
from tests.support.waiting import until

DOCS = Path(__file__).parents[2] / "docs" / "events.md"


@pytest.fixture
def receiver(node, monkeypatch):
    with HttpService(lambda request: Answer(status=204)) as service:
        monkeypatch.setenv("MESHNODE_DESTINATIONS", service.address)
        plugins.install(node, ())
        yield service


@pytest.fixture
def hook(api, receiver):
    return api.change("POST", "webhooks", {"url": receiver.url, "types": ["context.*"]})


def learn(node, *texts):
    for text in texts:
        node.memory.learn(text, subject="a.py")
    node.heartbeat.settle()


def later(node, clock, duration):
    clock.now += times.parse_duration(duration)
    node.heartbeat.settle()


def texts(receiver):
    return [each.json["data"]["text"] for each in receiver.requests]


def listed(api, hook, **query):
    return api.read(f"webhooks/{hook['id']}/deliveries", sortOrder="asc", **query)["data"]


def test_a_delivery_passes_the_check_in_the_docs(node, api, receiver, hook):
    example = {}
    exec(re.search(r"(?s)```python\n(import base64.*?)```", DOCS.read_text())[1], example)
    learn(node, "Grüße")
    (request,) = receiver.requests
    now = node._log.clock() / times.SECOND
    assert example["is_genuine"](hook["secret"], request.headers, request.body, now)
    assert not example["is_genuine"](hook["secret"], request.headers, request.body + b" ", now)
    assert request.headers["content-type"] == "application/json"
    assert (request.json["type"], texts(receiver)) == ("context.learning", ["Grüße"])
    (delivery,) = listed(api, hook)
    assert (delivery["status"], delivery["attempts"]) == ("delivered", 1)
    assert delivery["messageId"] == request.headers["webhook-id"]


def test_a_webhook_gets_what_its_user_may_see_from_now_on_and_then_rests(node, api, receiver):
    node.memory.learn("Before", subject="a.py")
    api.change("POST", "webhooks", {"url": receiver.url})
    notices.add(node._log, "bob", "process.completed", {})
    notices.add(node._log, "alice", "process.failed", {})
    node.memory.learn("Private", subject="a.py", private=True)
    node.memory.learn("Shared", subject="a.py")
    last = node.recent(1)
    node.heartbeat.settle()
    kinds = [each.json["type"] for each in receiver.requests]
    assert kinds == ["operation.completed", "process.failed", "context.learning"]
    assert node.recent(1) == last
    assert node.operations.list(open=True) == []


def test_the_secret_is_shown_to_its_owner_and_stored_nowhere(node, api, client_of, receiver):
    first, again = (api.post("webhooks", {"url": receiver.url}, key="k") for _ in range(2))
    assert (first.status_code, again.status_code, again.json()) == (202, 200, first.json())
    hook = first.json()["result"]
    learn(node, "Signed")
    path, encoded = f"webhooks/{hook['id']}/secret", hook["secret"].removeprefix("whsec_")
    assert api.read(path) == {"secret": hook["secret"]}
    assert client_of(node, scopes=["events:read"]).get(path).status_code == 403
    assert api.change("POST", "webhooks", {"url": receiver.url})["secret"] != hook["secret"]
    stored = b"".join(each.read_bytes() for each in node.path.iterdir() if each.is_file())
    assert receiver.url.encode() in stored
    assert encoded.encode() not in stored
    assert base64.b64decode(encoded) not in stored


def test_another_user_finds_no_trace_of_a_webhook(node, api, client_of, hook):
    heads = node.heads()
    api.change("POST", "webhooks", {"url": hook["url"]})
    assert node.heads() == heads
    learn(node, "One")
    bob, path = client_of(node, "bob"), f"webhooks/{hook['id']}"
    retry = f"deliveries/{listed(api, hook)[0]['id']}/retry"
    responses = [bob.get(path + each) for each in ("", "/secret", "/deliveries")]
    responses += [bob.delete(path), bob.post(f"{path}/{retry}")]
    assert bob.read("webhooks")["data"] == []
    own = bob.change("POST", "webhooks", {"url": hook["url"]})
    responses.append(bob.post(f"webhooks/{own['id']}/{retry}"))
    assert {each.status_code for each in responses} == {404}
    assert api.read("webhooks")["pagination"]["total"] == 2


def test_a_token_that_cannot_read_events_cannot_have_them_posted(node, client_of, receiver):
    client = client_of(node, scopes=["events:write"])
    assert client.post("webhooks", {"url": receiver.url}).status_code == 403


def test_a_failure_is_retried_with_the_same_id_and_holds_up_no_other(
    node, api, clock, receiver, hook
):
    receiver.script(Answer(status=500), Answer(), Answer(status=404))
    learn(node, "One", "Two")
    (waiting,) = listed(api, hook, status="pending")
    assert (waiting["attempts"], waiting["error"]) == (1, "the URL answered 500")
    later(node, clock, "2s")
    later(node, clock, "2s")
    assert texts(receiver) == ["One", "Two", "One"]
    later(node, clock, "4s")
    ids = [each.headers["webhook-id"] for each in receiver.requests]
    assert ids[0] == ids[2] == ids[3] != ids[1]
    assert [each["attempts"] for each in listed(api, hook, status="delivered")] == [3, 1]


def test_retry_after_pauses_the_whole_webhook(node, clock, receiver, hook):
    receiver.script(Answer(status=429, headers={"Retry-After": "120"}))
    learn(node, "One", "Two")
    later(node, clock, "100s")
    learn(node, "Three")
    assert texts(receiver) == ["One"]
    later(node, clock, "21s")
    assert texts(receiver) == ["One", "One", "Two", "Three"]


def test_a_delivery_fails_in_the_end_and_can_be_retried(node, api, clock, receiver, hook):
    receiver.script(*[Answer(status=503)] * 10)
    learn(node, "One")
    for _ in range(10):
        later(node, clock, "27h")
    (failed,) = listed(api, hook, status="failed")
    assert failed["attempts"] == len(receiver.requests) == 10
    for _ in range(2):
        api.change("POST", f"webhooks/{hook['id']}/deliveries/{failed['id']}/retry")
    node.heartbeat.settle()
    assert [each["status"] for each in listed(api, hook)] == ["failed", "delivered"]
    assert {each.headers["webhook-id"] for each in receiver.requests} == {failed["messageId"]}


def test_a_backlog_waits_in_the_log_and_survives_a_restart(
    node, api, clock, receiver, hook, monkeypatch
):
    monkeypatch.setattr(deliveries, "WINDOW", 2)
    receiver.script(Answer(status=500), Answer(status=500))
    learn(node, *"abcde")
    assert len(listed(api, hook)) == 2
    with Node.open(node.path, clock=clock) as restarted:
        plugins.install(restarted, ())
        later(restarted, clock, "2s")
    assert texts(receiver) == [*"ababcde"]


def test_what_is_purged_between_attempts_is_not_sent_again(node, clock, receiver, hook):
    receiver.script(Answer(status=500))
    learn(node, "Oops")
    node.purge(receiver.requests[0].json["id"])
    later(node, clock, "2s")
    assert receiver.requests[1].json["purged"]
    assert b"Oops" not in receiver.requests[1].body


def test_gone_turns_a_webhook_off(node, api, receiver, hook):
    receiver.script(Answer(status=410))
    learn(node, "One", "Two")
    learn(node, "Three")
    assert texts(receiver) == ["One"]
    assert api.read(f"webhooks/{hook['id']}")["active"] is False
    assert [each["status"] for each in listed(api, hook)] == ["failed", "cancelled"]


def test_without_a_webhook_nothing_is_sent_or_signalled(node, api, clock, receiver, hook):
    receiver.script(Answer(status=500))
    learn(node, "One")
    api.change("DELETE", f"webhooks/{hook['id']}")
    later(node, clock, "1m")
    node.records.put("notes", "a", {"text": "Two"})
    assert [(each.impulses, each.agenda) for each in node.heartbeat.settle()] == [((), ())]
    assert texts(receiver) == ["One"]
    assert node.operations.list(open=True) == []


def test_a_destination_that_is_not_allowed_gets_nothing(node, api, receiver, hook, monkeypatch):
    monkeypatch.delenv("MESHNODE_DESTINATIONS")
    learn(node, "One")
    (failed,) = listed(api, hook, status="failed")
    assert "`destinations`" in failed["error"]
    assert receiver.requests == []


def test_a_silent_url_times_out(node, api, receiver, hook, monkeypatch):
    monkeypatch.setattr(sender, "TIMEOUT_SECONDS", 0.05)
    receiver.script(STALL)
    learn(node, "One")
    assert "did not answer" in listed(api, hook, status="pending")[0]["error"]


def test_a_slow_url_takes_one_thread_and_delays_no_other(node, api, receiver, hook):
    receiver.respond = lambda request: STALL if request.path == "/" else Answer()
    api.change("POST", "webhooks", {"url": f"{receiver.url}/quick", "types": ["context.*"]})
    for number in range(12):
        node.memory.learn(str(number), subject="a.py")
    node.heartbeat.step()
    node.heartbeat.start_workers()
    until(lambda: len(receiver.requests) == 13)
    assert [each.path for each in receiver.requests].count("/") == 1
    receiver.release()
    until(lambda: not node.operations.list(open=True))


@pytest.mark.parametrize(
    "body",
    [
        {},
        {"url": "ftp://localhost/"},
        {"url": "http://user:word@localhost/"},
        {"url": "http://localhost/", "types": ["a b"]},
    ],
)
def test_a_malformed_webhook_is_refused(api, body):
    assert api.post("webhooks", body).status_code == 422
    assert api.read("webhooks")["data"] == []


def test_purging_the_edit_that_turned_a_webhook_off_leaves_it_off(node, api, receiver, hook):
    receiver.script(Answer(status=410))
    learn(node, "One")
    node.purge(node.records.history("meshnode.webhooks", hook["id"])[0].id)
    assert api.read(f"webhooks/{hook['id']}")["active"] is False
