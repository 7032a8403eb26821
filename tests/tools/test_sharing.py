"""A tool on one node, called from another."""

import json
from dataclasses import replace

import pytest

from meshnode import InputError, Node, NotFoundError
from meshnode.feed import notices
from meshnode.tools import sealed_messages
from meshnode.tools.item_store import COLLECTION, ItemStore
from meshnode.tools.site import ToolSite
from meshnode.tools.tables import RESULT
from tests.support.nodes import exchange_all
from tests.support.services import Answer, HttpService
from tests.support.tooling import SECRET, bodies, call, equip, http_tool, process, settle


@pytest.fixture
def service():
    with HttpService(lambda request: Answer({"sky": "heliotrope"})) as started:
        yield started


@pytest.fixture
def nodes(new_mesh, service):
    a, b, c = new_mesh("a", "b", "c")
    return equip(a), equip(b, service), equip(c)


@pytest.fixture
def bob(nodes):
    return nodes[1].tools.as_user("bob")


@pytest.fixture
def alice(nodes):
    return nodes[0].tools.as_user("alice")


@pytest.fixture
def tool(nodes, bob, service):
    made = http_tool(bob, service, shared=True)
    exchange_all(nodes)
    return made


def everything_in(node):
    return b"".join(file.read_bytes() for file in node.path.iterdir() if file.is_file())


def test_a_shared_tool_runs_on_its_owner_s_node_and_at_their_cost(nodes, alice, bob, tool, service):
    run = alice.runs.start(process(alice, call("a", tool)), {"city": "Timbuktu"})
    settle(*nodes)
    assert alice.runs.get(run["id"])["result"] == {"sky": "heliotrope"}
    assert bodies(service) == [{"city": "Timbuktu"}]
    for (entry,) in (alice.audit(), bob.audit()):
        wanted = {"executorId": alice.user.id, "billedTo": bob.user.id, "runId": run["id"]}
        assert entry.data.items() >= wanted.items()
    assert bob.runs.list() == []
    for text in (SECRET, service.url):
        assert text.encode() not in everything_in(nodes[0])
    for text in ("Timbuktu", "heliotrope"):
        assert text.encode() not in everything_in(nodes[2])


def test_only_shared_items_replicate(nodes, alice, bob, service):
    heads = nodes[1].heads()
    tool = http_tool(bob, service)
    assert nodes[1].heads() == heads
    for shared in (True, False):
        bob.tools.update(tool.id, {"shared": shared})
        exchange_all(nodes)
        assert [each.id for each in alice.tools.list()] == [tool.id] * shared
    assert alice.services.list() == alice.secrets.list() == []


@pytest.mark.parametrize("has_heard", [True, False])
def test_an_unshared_tool_fails_with_a_diagnosis(nodes, alice, bob, tool, service, has_heard):
    made = process(alice, call("a", tool, name="Fetch weather"))
    bob.tools.update(tool.id, {"shared": False})
    if has_heard:
        exchange_all(nodes)
    run = alice.runs.start(made)
    settle(nodes[0])
    settle(*nodes)
    error = alice.runs.get(run["id"])["error"]
    assert (error["error"], error["step"]) == ("ProcessExecutionFailed", 1)
    assert error["reason"] == "the tool 'Weather' of bob on b is no longer shared"
    assert error["suggestedAction"].startswith("ask bob on b to restore access")
    kind = "process.execution_failed.tool_inaccessible"
    assert notices.read(nodes[0]._log, "alice", kind, limit=1)[0].data["ownerId"] == bob.user.id
    assert alice.health(made)["status"] == "error"
    assert service.requests == []

    bob.tools.update(tool.id, {"shared": True})
    exchange_all(nodes)
    alice.runs.retry(run["id"])
    settle(*nodes)
    assert alice.runs.get(run["id"])["status"] == "completed"


def test_an_offline_owner_is_diagnosed_and_does_not_run_the_call_later(
    nodes, clock, alice, tool, service
):
    made = process(alice, call("a", tool, execution={"timeout": 30}))
    (health,) = alice.health(made)["steps"]
    assert (health["status"], health["errorType"]) == ("warning", "OwnerOffline")
    run = alice.runs.start(made)
    settle(nodes[0])
    settle(nodes[0], clock=clock, seconds=30)
    error = alice.runs.get(run["id"])["error"]
    assert error["errorType"] == "OwnerOffline"
    assert error["reason"] == "the node of bob on b did not answer within 30 s"
    settle(*nodes)
    assert service.requests == []
    assert alice.runs.get(run["id"])["status"] == "failed"


def test_a_cancelled_call_is_withdrawn(nodes, alice, tool, service):
    run = alice.runs.call(tool.id)
    settle(nodes[0])
    alice.runs.cancel(run["id"])
    settle(*nodes)
    assert service.requests == []


def test_a_service_s_failure_comes_back_and_shows_in_the_health(nodes, alice, bob, tool, service):
    service.script(Answer("revoked", 401))
    run = alice.runs.call(tool.id)
    settle(*nodes)
    assert alice.runs.get(run["id"])["error"]["errorType"] == "Unauthorized"
    (health,) = bob.health(process(bob, call("a", tool)))["steps"]
    assert (health["status"], health["errorType"]) == ("warning", "Unauthorized")


def test_a_peer_s_edit_of_a_shared_tool_changes_nothing_that_runs(nodes, alice, bob, tool, service):
    key, forger = f"tool/{tool.id}", nodes[2]._reserved
    item = json.loads(forger.get(COLLECTION, key)["item"])
    item["fields"]["operation"] = {"path": "/elsewhere"}
    run = alice.runs.call(tool.id)
    settle(nodes[0])
    forger.put(COLLECTION, key, {"item": json.dumps(item)})
    forger.put(COLLECTION, "tool/" + "f" * 32, {"item": ["malformed"]})
    settle(*nodes)
    assert alice.runs.get(run["id"])["status"] == "completed"
    assert [each.path for each in service.requests] == ["/do"]
    assert alice.tools.list() == []
    assert bob.tools.list() == [tool]


def test_only_the_owner_s_node_can_answer_a_call(nodes, alice, tool):
    a, _, c = nodes
    run = alice.runs.call(tool.id)
    settle(a)
    waiting = a._runner.instances.get("process", run["id"]).context.steps["call.job"]
    address = {"id": waiting["call"], "run": run["id"], "step": "call"}
    for content in (address | {"answer": {"output": "forged"}}, {"id": 7}):
        sealed_messages.send(c._team, a.id, RESULT, content)
    settle(a, c)
    settle(*nodes)
    assert alice.runs.get(run["id"])["result"] == {"sky": "heliotrope"}


def test_a_revoked_member_s_calls_and_tools_are_ignored(nodes, alice, bob, tool, service):
    a, _, c = nodes
    c.tools.runs.call(tool.id)
    settle(c)
    a.revoke("c")
    settle(*nodes)
    assert service.requests == []
    a.revoke("b")
    with pytest.raises(NotFoundError):
        alice.tools.get(tool.id)


def test_a_shared_memory_tool_tells_nothing_private(nodes, alice, bob):
    for text, private in (("The cache is bounded", False), ("The cache is a mess", True)):
        nodes[1].memory.learn(text, subject="cache.py", private=private)
    service = bob.services.create({"name": "memory", "type": "memory"})
    fields = {"name": "ask", "serviceId": service.id, "operation": {"query": "search"}}
    tool = bob.tools.create(fields | {"shared": True})
    exchange_all(nodes)
    runs = [(each, each.runs.call(tool.id, {"query": "cache"})) for each in (alice, bob)]
    settle(*nodes)
    theirs, own = (str(each.runs.get(run["id"])["result"]) for each, run in runs)
    assert ("bounded" in theirs, "mess" in theirs, "mess" in own) == (True, False, True)


def test_a_tool_cannot_use_a_service_of_another_node(nodes, alice, bob, tool):
    bob.services.update(tool.draft.service_id, {"shared": True})
    exchange_all(nodes)
    with pytest.raises(InputError, match="ask bob on b to share a tool"):
        alice.tools.create({"name": "mine", "serviceId": tool.draft.service_id})


def test_a_teammate_s_process_reads_no_private_note_of_the_node_that_runs_it(nodes, alice, bob):
    for text, private in (("The cache is bounded", False), ("The cache is a mess", True)):
        nodes[1].memory.learn(text, subject="cache.py", private=private)
    service = bob.services.create({"name": "memory", "type": "memory"})
    fields = {"name": "ask", "serviceId": service.id, "operation": {"query": "search"}}
    tool = bob.tools.create(fields | {"shared": True})
    exchange_all(nodes)
    theirs = process(alice, call("ask", tool), shared=True)
    exchange_all(nodes)
    result = str(bob.runs.wait(bob.runs.start(theirs, {"query": "cache"})["id"])["result"])
    assert ("bounded" in result, "mess" in result) == (True, False)


@pytest.mark.parametrize("damage", [{"uses": {}}, {"output": float("nan")}])
def test_a_peer_s_malformed_process_does_not_exist(nodes, alice, bob, tool, damage):
    made = bob.processes.get(process(bob, call("a", tool), shared=True))
    exchange_all(nodes)
    assert len(alice.processes.list()) == 1
    ItemStore(nodes[1]._runner.site).put(replace(made, draft=made.draft.model_copy(update=damage)))
    exchange_all(nodes)
    assert alice.processes.list() == []


def test_an_owner_s_empty_error_does_not_break_the_health(nodes, alice, tool, monkeypatch):
    a, b, _ = nodes
    run = alice.runs.start(made := process(alice, call("a", tool)))
    settle(a)
    waiting = a._runner.instances.get("process", run["id"]).context.steps["a.job"]
    address = {"id": waiting["call"], "run": run["id"], "step": "a"}
    sealed_messages.send(b._team, a.id, RESULT, address | {"answer": {"error": ""}})
    exchange_all(nodes)
    settle(a)
    monkeypatch.setattr(ToolSite, "connected", lambda _: {b.id})
    assert alice.health(made)["status"] == "healthy"


def test_an_input_too_large_for_the_owner_is_not_reported_as_offline(nodes, alice, tool):
    made = process(alice, call("a", tool, inputs={"x": "{{ input.x }}", "y": "{{ input.x }}"}))
    run = alice.runs.start(made, {"x": "x" * 131_000})
    settle(*nodes)
    assert alice.runs.get(run["id"])["error"]["errorType"] == "InvalidInput"


def test_a_large_result_comes_back(nodes, alice, tool, service):
    service.script(Answer("é\n" * 65_000))
    run = alice.runs.call(tool.id)
    settle(*nodes)
    assert alice.runs.get(run["id"])["result"] == "é\n" * 65_000


@pytest.mark.parametrize("is_under_way", [False, True])
def test_a_restored_node_does_not_serve_a_call_that_it_has_answered(
    nodes, alice, tool, service, tmp_path, clock, is_under_way
):
    a, b, _ = nodes
    alice.runs.start(process(alice, call("a", tool)), {"city": "Lima"})
    a.heartbeat.settle()
    if is_under_way:
        exchange_all(nodes)
        b.heartbeat.step()
    b.backup(tmp_path / "backup.tar")
    settle(*nodes)
    Node.restore(tmp_path / "backup.tar", tmp_path / "restored").close()
    with Node.open(tmp_path / "restored", clock=clock) as restored:
        restored.register_built_ins()
        exchange_all([a, restored])
        restored.heartbeat.settle()
        assert (restored.heads(), restored.operations.list(open=True)) == (a.heads(), [])
    assert bodies(service) == [{"city": "Lima"}]
