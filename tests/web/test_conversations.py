"""The routes of conversations."""

import subprocess

import pytest

from tests.support.services import LlmService
from tests.support.tooling import equip, settle


@pytest.fixture
def path(api):
    return f"conversations/{api.change('POST', 'conversations', {'title': 'Quantum'})['id']}"


def test_turns_alternatives_activation_and_a_fork(api, node, path):
    first = api.change("POST", f"{path}/turns", {"content": "Cats"})
    refusal = api.post(f"{path}/turns", {"speaker": "agent"})
    assert (refusal.status_code, "chat connect" in refusal.text) == (422, True)
    with LlmService() as llm:
        process = equip(node, llm).conversations.as_user("alice").connect("small", url=llm.url).id
        parent = {"parentTurnId": first["turnId"], "parentAlternativeId": first["id"]}
        accepted = api.post(f"{path}/turns", parent | {"processId": process}).json()
        assert api.read(accepted["statusUrl"])["status"] == "processing"
        assert statuses(api, path) == [["valid"], ["generating"]]
        settle(node)
        assert api.read(accepted["statusUrl"])["status"] == "completed"
        assert api.read(path)["processId"] == process

        one, reply = f"{path}/turns/{first['turnId']}", accepted["result"]
        two = f"{path}/turns/{reply['turnId']}"
        api.change("POST", f"{one}/alternatives", {"content": "Dogs"})
        assert statuses(api, path) == [["valid", "valid"], ["stale"]]
        api.change("POST", f"{two}/alternatives/{reply['id']}/regenerate")
        settle(node)
    assert api.read(f"{path}/working-memory")["messages"][1]["content"] == "You said: Dogs"
    (affected,) = api.change("PUT", f"{one}/alternatives/{first['id']}/activate")["affectedTurns"]
    assert [each["cacheStatus"] for each in affected["alternatives"]] == ["valid", "stale"]
    assert all(each["episodeId"] for each in affected["alternatives"])

    body = {"title": "What if", "copyActiveEntities": True, "idempotencyKey": "fork"}
    fork = api.post(f"{two}/fork", body, key=None).json()["result"]
    assert api.read(path)["forks"] == [{"id": fork["id"], "title": "What if"}]
    assert api.read(f"conversations/{fork['id']}/turns")["data"][0]["isReference"]


def statuses(api, path):
    turns = api.read(f"{path}/tree")["turns"]
    return [[each["cacheStatus"] for each in turn["alternatives"]] for turn in turns]


def test_a_foreign_parent_and_an_unknown_turn_are_refused(api, path):
    other = api.change("POST", "conversations", {"title": "Other"})["id"]
    foreign = api.change("POST", f"conversations/{other}/turns", {"content": "Elsewhere"})
    for parent in ({"parentTurnId": foreign["turnId"]}, {"parentAlternativeId": foreign["id"]}):
        assert api.post(f"{path}/turns", parent | {"content": "Here"}).status_code == 422
    assert api.post(f"{path}/turns/{foreign['turnId']}/fork").status_code == 404
    assert api.read(f"{path}/tree")["turns"] == []


def test_another_user_finds_nothing_of_a_private_conversation(api, client_of, node, path):
    bob = client_of(equip(node), "bob")
    for _ in range(6):
        api.change("POST", f"{path}/turns", {"content": "About heliotropes"})
    operation = api.post(f"{path}/compress").json()["statusUrl"]
    settle(node)
    assert api.read(operation)["result"] == {"compressions": 1}
    assert api.read(f"{path}/summaries")["data"][0]["method"] == "extractive"
    assert api.read("episodes", q="heliotrope")["pagination"]["total"] == 7
    assert bob.get(f"{path}/tree").status_code == 404
    for route in ("episodes", "search", "conversations", "occurrences", "operations", "records"):
        assert "heliotropes" not in bob.get(route, q="heliotrope", query="heliotrope").text
    assert "heliotropes" not in bob.get("events", follow=False, after=0).text
    assert api.change("PATCH", path, {"shared": True})["shared"]
    assert len(bob.read(f"{path}/turns")["data"]) == 6


def test_a_purge_also_erases_the_stored_results_that_quote_a_turn(api, node, path):
    turn = {"content": 'The word is sword"fish é'}
    first = api.post(f"{path}/turns", turn, key="once").json()
    other = api.post(f"{path}/turns", {"content": "Forget that"}).json()
    (event,) = (each for each in node.recent() if "fish" in str(each.data))
    node.purge(event.id)
    assert api.post(f"{path}/turns", turn, key="once").json() == first | {"result": None}
    assert api.read(other["statusUrl"])["result"] == other["result"]
    files = subprocess.check_output(["cat", *node.path.glob("log.db*")])  # closing drops our locks
    assert (b"Forget that" in files, b"sword" in files) == (True, False)
