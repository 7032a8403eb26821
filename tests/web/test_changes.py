"""Changes: their operations, and their idempotency keys."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from meshnode.base import times
from meshnode.errors import ConflictError
from meshnode.feed import notices
from meshnode.web import app, routing
from meshnode.web.calls import COMPLETED, Caller, ChangeResult
from meshnode.web.models import Accepted

PATH = "records/notes/a"
COUNT = {"increment": {"n": 1}}


def counted(node):
    return node.records.get("notes", "a")["n"]


@pytest.fixture
def changing(monkeypatch, client_of, node):
    """Posts to a route that makes the given change."""
    router, changes = routing.router("records"), []

    @router.post("/change")
    def change(call: Caller) -> Accepted:
        return call.mutate("test.change", lambda: changes[-1](call.node))

    monkeypatch.setattr(app, "ROUTERS", [router, *app.ROUTERS])
    client = client_of(node)
    return lambda change: changes.append(change) or client.post("change", key="k")


def test_a_change_is_a_completed_operation_and_a_notice(api, node):
    response = api.put(PATH, COUNT)
    accepted = response.json()
    assert (response.status_code, counted(node)) == (202, 1)
    operation = api.read(accepted["statusUrl"])
    assert (operation["status"], operation["result"]) == ("completed", accepted["result"])
    assert api.read("operations")["data"] == [operation]
    (notice,) = notices.read(node._log, "alice", COMPLETED, limit=9)
    assert notice.data["operationId"] == accepted["operationId"]
    assert notice.data["requestId"] == response.headers["X-Request-ID"]


def test_a_user_sees_no_operation_but_their_own(api, client_of, node):
    url, bob = api.put(PATH, COUNT).json()["statusUrl"], client_of(node, "bob")
    other = node.operations.start("backup", payload=["bob"])
    assert [bob.get(path).status_code for path in (url, f"operations/{other}")] == [404, 404]
    assert bob.read("operations")["pagination"]["total"] == 0


@pytest.mark.parametrize("key", [None, "k" * 256])
def test_a_change_needs_a_key(api, node, key):
    response = api.put(PATH, COUNT, key=key)
    assert response.status_code == 400
    assert response.json()["error"]["code"] == "IDEMPOTENCY_KEY_REQUIRED"
    assert node.records.get("notes", "a") is None


def test_a_repeat_gets_the_first_response_also_after_a_restart(api, client_of, node):
    first = api.put(PATH, COUNT | {"base": []}, key="k")
    restarted = client_of(node, restart=True)
    again = restarted.put(PATH, {"idempotencyKey": "k", "base": [], **COUNT}, key=None)
    assert (first.status_code, again.status_code, again.content) == (202, 200, first.content)
    assert counted(node) == 1


def test_a_repeated_delete_is_no_404(api, node):
    node.records.put("notes", "a", {"n": 1})
    assert [api.delete(PATH, key=key).status_code for key in "kkx"] == [202, 200, 404]


def test_of_racing_requests_one_makes_the_change(api, client_of, node):
    clients = [api, client_of(node, restart=True)] * 6
    with ThreadPoolExecutor(len(clients)) as pool:
        responses = list(pool.map(lambda each: each.put(PATH, COUNT, key="k"), clients))
    assert sorted(each.status_code for each in responses) == [200] * 11 + [202]
    assert (len({each.content for each in responses}), counted(node)) == (1, 1)


def test_a_key_serves_no_other_request(api, node):
    api.put(PATH, COUNT, key="k")
    others = [
        api.put(PATH, {"increment": {"n": 2}}, key="k"),
        api.put(f"{PATH}b", COUNT, key="k"),
        api.delete(PATH, key="k"),
    ]
    assert {(each.status_code, each.json()["error"]["code"]) for each in others} == {
        (422, "IDEMPOTENCY_KEY_REUSED")
    }
    assert counted(node) == 1


def test_a_key_is_one_users_for_a_day(api, client_of, node, clock):
    assert api.put(PATH, COUNT, key="k").status_code == 202
    assert client_of(node, "bob").put(PATH, COUNT, key="k").status_code == 202
    clock.now += times.DAY - times.MINUTE
    assert api.put(PATH, COUNT, key="k").status_code == 200
    clock.now += times.MINUTE
    assert api.put(PATH, COUNT, key="k").status_code == 202
    with node._log.reading() as db:
        assert db.execute("SELECT user FROM idempotency_keys").fetchall() == [("alice",)]


def test_a_refused_change_leaves_nothing_and_frees_its_key(changing, node):
    def half(node):
        node.records.put("notes", "a", {"n": 1})
        raise ConflictError("no")

    before = node.recent()
    assert changing(half).status_code == 409
    assert (node.recent(), node.operations.list()) == (before, [])
    assert changing(lambda node: None).status_code == 202


def test_a_change_may_leave_its_own_operation_open(changing, api, node):
    def start(node):
        operation = node.operations.start("job", payload={"user": "alice"})
        return ChangeResult(operation=operation, status_url="/jobs/1", extra={"jobId": "1"})

    accepted = changing(start).json()
    assert (accepted["statusUrl"], accepted["jobId"]) == ("/jobs/1", "1")
    path = f"operations/{accepted['operationId']}"
    assert api.read(path)["status"] == "processing"
    node.operations.close(accepted["operationId"], "failed", note="no luck")
    assert (api.read(path)["status"], api.read(path)["error"]) == ("failed", "no luck")
    assert notices.count(node._log, "alice", COMPLETED) == 0


def test_an_operation_keeps_only_the_id_of_a_large_result(changing, api):
    result = {"id": "7", "text": "x" * (2 << 20)}
    accepted = changing(lambda node: result).json()
    assert accepted["result"] == result
    assert api.read(accepted["statusUrl"])["result"] == {"id": "7", "truncated": True}


def test_a_purge_leaves_no_copy_of_what_was_sent(api, node):
    (head,) = api.change("PUT", PATH, {"fields": {"n": "zebra-crossing"}})["heads"]
    node.purge(head)
    files = node.path.glob("log.db*")
    assert [file for file in files if b"zebra-crossing" in file.read_bytes()] == []
