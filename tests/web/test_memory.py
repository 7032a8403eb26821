import pytest

from meshnode import Node
from meshnode.base import times
from meshnode.log.events import new_event
from tests.support.nodes import exchange

FAILURE = {"type": "ci.run.failed", "data": {"task": "test", "files": ["src/auth.py"]}}
COMMIT = {
    "type": "vcs.commit",
    "at": "2026-03-01T09:30:00Z",
    "data": {"message": "Bound the cache", "files": ["src/auth.py", "src/cache.py"]},
}


def evidence(api, **query):
    context = api.read("context", name="src/auth.py", **query)
    return {text for each in context["relationships"] for text in each["evidence"]}


def test_occurrences_go_in_alone_or_as_a_list_and_come_back_as_they_went(api):
    assert api.change("POST", "occurrences", COMMIT)["added"] == 1
    result = api.change("POST", "occurrences", [COMMIT, FAILURE, FAILURE | {"private": True}])
    assert (result["added"], result["duplicates"]) == (2, 1)
    assert [each["type"] for each in api.read("occurrences")["data"]] == [
        "ci.run.failed",
        "vcs.commit",
    ]
    assert api.read("occurrences", private=True)["pagination"]["total"] == 3
    (listed,) = api.read("occurrences", type="vcs.commit")["data"]
    assert {key: listed[key] for key in COMMIT} == COMMIT


@pytest.mark.parametrize("body", [[FAILURE, {"type": "vcs.commit", "data": {}}], 7, "x", None])
def test_a_list_with_a_wrong_occurrence_stores_none(api, node, body):
    assert api.post("occurrences", body).status_code == 422
    assert node.memory.count() == 0


def test_a_prompt_and_an_error_get_their_notes(api, node):
    node.memory.learn("EADDRINUSE means that the Stripe webhook tunnel still runs", subject="dev")
    assert "tunnel" in api.read("recall", text="Stripe webhooks")["text"]
    assert "on this error" in api.read("recall", text="listen EADDRINUSE", error=True)["text"]
    assert api.read("recall", text="thanks") == {"text": ""}


def test_the_answers_are_those_of_the_memory(api, node):
    node.memory.ingest([COMMIT, FAILURE])
    memory, name, at = node.memory, "src/auth.py", COMMIT["at"]
    assert api.read("context", name=name, at=at) == memory.context(name, at=at).to_json()
    assert api.read("hint", file=[name], at=at) == {"text": str(memory.hint(name, at=at))}
    assert api.read("related", name=name, at=at) == {"files": ["src/cache.py"]}
    located = [each.to_json() for each in memory.locations("bound", [name])]
    assert api.read("locate", text="bound", file=[name]) == {"files": located}
    assert located[0]["commits"]
    assert api.read("graph", at=at) == memory.graph(at=at).to_json()
    assert api.read("graph", at=at, format="dot") == {
        "text": memory.graph(at=at).to_dot(),
        "truncated": False,
    }
    assert api.read("search", q="bound")["data"] == [h.to_json() for h in memory.search("bound")]


def test_a_search_can_be_turned_to_its_last_hit(api, node):
    for number in range(7):
        node.memory.learn(f"cache note {number}", subject="a.py")
    pages = [api.read("search", q="cache", limit=2, page=page) for page in (1, 2, 3, 4)]
    assert [page["pagination"]["hasNext"] for page in pages] == [True, True, True, False]
    assert [hit for page in pages for hit in page["data"]] == [
        hit.to_json() for hit in node.memory.search("cache")
    ]


def test_a_kept_context_gives_way_to_any_write_within_the_second(client_of, new_mesh, clock):
    a, b = new_mesh("a", "b")
    api = client_of(a)
    clock.now -= clock.now % times.SECOND - times.SECOND
    second = clock.now // times.SECOND
    assert evidence(api) == set()
    ours = a.memory.learn("ours", subject="src/auth.py")
    assert evidence(api) == evidence(api) == {"ours"}
    b.memory.learn("theirs", subject="src/auth.py")
    exchange(a, b)
    assert evidence(api) == {"ours", "theirs"}
    a.purge(ours)
    assert evidence(api) == {"theirs"}
    assert clock.now // times.SECOND == second


def test_a_kept_context_fades_with_time_and_answers_no_other_query(api, node, clock):
    node.memory.ingest(FAILURE)
    assert evidence(api)
    clock.now += 20 * times.DAY
    assert not evidence(api)
    assert evidence(api, all=True)


def test_a_kept_context_is_for_no_one_who_may_not_read_it(api, client_of, node):
    other = client_of(node, scopes=["mail"])
    assert [each.get("context", name="a.py").status_code for each in (api, other)] == [200, 403]


def test_marks_pin_weaken_and_forget(api, node):
    node.memory.learn("Keep it small", subject="src/auth.py")
    mark = {"name": "src/auth.py", "relation": "learned"}

    def after(verb, **more):
        assert api.change("POST", verb, mark | more)["relationships"] == 1
        found = api.read("context", name="src/auth.py")["relationships"]
        return [(each["pinned"], round(each["weight"], 1)) for each in found]

    assert after("pin") == [(True, 0.8)]
    assert after("unpin") == [(False, 0.8)]
    assert after("weaken", factor=0.25) == [(False, 0.2)]
    assert after("forget") == []
    assert api.post("pin", {"name": "nothing.py"}).status_code == 404


def test_events_are_forgotten_brought_back_and_purged_by_author(api, node):
    note = node.memory.learn("regretted", subject="a.py")
    for route, hidden in (("forget", {note}), ("unforget", set())):
        assert api.post(route, json={"author": node.name}).is_client_error
        assert api.post(route, json={"author": node.name, "yes": True}).is_success
        assert node.memory.forgotten([note]) == hidden
    for dry_run in (True, False):
        assert api.post("purge", json={"ids": [note], "dryRun": dry_run}).is_success
        assert node.event(note).purged != dry_run


def test_notes_are_written_replaced_confirmed_and_listed(api):
    first = api.change("POST", "learn", {"text": "Cache for a day", "subject": "caching"})
    note = {"text": "Cache for an hour", "subject": "Caching"}
    second = api.change("POST", "decide", note)
    assert [each["id"] for each in second["similar"]] == [first["id"]]
    third = api.change("POST", "learn", note | {"text": "Never cache", "replaces": first["id"]})
    (confirmed,) = api.change("POST", "confirm", {"ids": [third["id"]]})["notes"]
    assert (confirmed["id"], confirmed["state"]) == (third["id"], "current")
    assert [each["id"] for each in api.read("notes", state="replaced")["data"]] == [first["id"]]
    assert api.read("notes", subject="CACHING")["pagination"]["total"] == 2
    assert api.post("confirm", {"ids": ["abcdef"]}).status_code == 404


def test_markdown_becomes_private_notes_and_an_edit_replaces(api, node):
    for text, added in (("nightly", 1), ("nightly", 0), ("weekly", 1)):
        file = {"name": "ops.md", "text": f"# Deploys\r\n\r\nStaging is rebuilt {text}.\r\n"}
        assert api.change("POST", "markdown", file)["added"] == added
    (note,) = node.memory.notes()
    assert (note.text, note.private) == ("Staging is rebuilt weekly.", True)


def test_no_answer_has_the_personal_notes_of_whoever_runs_the_node(api, node):
    node.memory.learn("The proxy list is generated", subject="proxies")
    with Node.personal() as own:
        own.memory.learn("My zanzibar proxy is slow", subject="proxies")
    assert "zanzibar" in node.briefing()
    for answer in (api.get("briefing"), api.get("search", q="proxy"), api.get("notes")):
        assert "generated" in answer.text
        assert "zanzibar" not in answer.text


def test_a_note_says_when_no_team_gets_a_write(api):
    result = api.post("learn", {"text": "It leaks", "subject": "pool"}).json()["result"]
    reason = "no teammate has joined this mesh"
    assert result["sharing"] == {"reaches_team": False, "reason": reason, "last_sync": None}


@pytest.mark.parametrize("around", [{}, {"name": "a.py", "depth": 3}])
def test_the_graph_is_cut_at_its_limit_and_says_so(api, node, around):
    for number in range(30):
        node.memory.learn(f"Fact {number}", subject="a.py")
    for limit, is_cut in (3, True), (29, True), (30, False):
        drawn = api.read("graph", limit=limit, **around)
        assert (len(drawn["relationships"]), len(drawn["entities"])) == (limit, limit + 1)
        assert drawn["truncated"] is is_cut
        for format in "dot", "mermaid":
            text = api.read("graph", limit=limit, format=format, **around)["text"]
            assert ("only a part" in text) is is_cut


def test_the_total_of_occurrences_is_that_of_the_list_with_invalid_and_purged_ones(api, node):
    node.memory.learn("Shared", subject="a.py")
    node.memory.learn("Private", subject="a.py", private=True)
    node.purge(node.memory.learn("Purged", subject="a.py"))
    node._log.append(new_event(kind, 0, b"{}") for kind in ("context.learning", "memory.pin"))
    for private, total in (False, 2), (True, 3):
        page = api.read("occurrences", private=private)
        assert page["pagination"]["total"] == len(page["data"]) == total
