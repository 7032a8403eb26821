import pytest

from tests.support.nodes import exchange


def keys(page):
    return [each["key"] for each in page["data"]]


def test_a_record_is_put_read_and_deleted_under_any_key(api):
    path = "records/notes/caf%C3%A9/a%20b%3F"
    edit = {"fields": {"my_owner": "ops", "x": 1}, "add": {"tags": [1, 2]}, "text": {"t": "a"}}
    first = api.change("PUT", path, edit)["heads"]
    more = {"increment": {"n": 2}, "discard": {"tags": [1]}, "append": {"t": "b"}, "unset": ["x"]}
    api.change("PUT", path, more)
    record = api.read(path)
    assert record["key"] == "café/a b?"
    assert record["fields"] == {"my_owner": "ops", "tags": [2], "t": "ab", "n": 2}
    assert api.read(path, heads=first)["fields"]["x"] == 1
    api.change("DELETE", path)
    assert api.get(path).status_code == 404
    history = api.read(path.replace("records", "history"))["data"]
    assert [(each["deleted"], each["author"]) for each in history] == [
        (True, "a"),
        (False, "a"),
        (False, "a"),
    ]


@pytest.mark.parametrize("edit", [{"owner": "ops"}, {"fields": {"n": 1}, "unset": ["n"]}])
def test_an_unclear_edit_is_refused(api, edit):
    assert api.put("records/notes/a", edit).status_code == 422


def test_a_value_that_lost_shows_as_a_conflict(client_of, new_mesh):
    a, b = new_mesh("a", "b")
    for node in a, b:
        client_of(node).change("PUT", "records/notes/x", {"fields": {"by": node.name}})
    exchange(a, b)
    record = client_of(a).read("records/notes/x")
    assert (record["fields"], record["conflicts"]) == ({"by": "b"}, {"by": ["a"]})


def test_a_list_filters_sorts_and_counts(api, node):
    for key, size in {"a1": 3, "a2": 1, "b1": 2, "b2": "2"}.items():
        node.records.put("notes", key, {"size": size})
    assert keys(api.read("records/notes", where=["size>=2", "size<3"])) == ["b1"]
    assert keys(api.read("records/notes", where='size="2"')) == ["b2"]
    assert keys(api.read("records/notes", prefix="a", sortBy="size")) == ["a2", "a1"]
    page = api.read("records/notes", limit=3, page=2, sortOrder="desc")
    assert (keys(page), page["pagination"]["total"]) == (["a1"], 4)
    assert api.get("records/notes", where="size").status_code == 422


def test_the_reserved_collections_are_out_of_reach(api, node):
    node._reserved.put("meshnode.tools", "t", {"name": "private"})
    assert api.read("records")["data"] == []
    responses = [
        api.get("records/meshnode.tools"),
        api.get("records/meshnode.tools/t"),
        api.get("records/meshnode%2Etools%2Ft"),
        api.get("history/meshnode.tools/t"),
        api.put("records/meshnode.tools/t", {"fields": {"name": "x"}}),
        api.delete("records/meshnode.tools/t"),
    ]
    assert {each.status_code for each in responses} == {404}


def test_heads_cannot_name_the_events_of_a_reserved_record(api, node):
    heads = node._reserved.put("meshnode.tools", "t", {"name": "zebra"}).heads
    response = api.get("records/notes/t", heads=list(heads))
    assert response.status_code in (404, 422)
    assert "zebra" not in response.text


def test_a_list_narrows_to_the_records_in_conflict(client_of, new_mesh):
    a, b = new_mesh("a", "b")
    a.records.put("notes", "calm", {"owner": "a"})
    for each in (a, b):
        each.records.put("notes", "torn", {"owner": each.name})
    exchange(a, b)
    assert keys(client_of(a).read("records/notes", conflicted=True)) == ["torn"]


@pytest.mark.filterwarnings("ignore::meshnode.SecretWarning")
def test_a_secret_in_a_shared_record_brings_a_warning(api):
    edit = {"fields": {"db_password": "swordfish", "owner": "ops"}}
    (warning,) = api.put("records/notes/db", json=edit).json()["warnings"]
    assert "'db_password'" in warning
    assert api.read("records/notes/db")["fields"] == edit["fields"]
    assert "warnings" not in api.put("records/notes/mine", json=edit | {"private": True}).json()
