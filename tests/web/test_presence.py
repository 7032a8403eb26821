"""Claims and `who` over HTTP."""


def test_a_claim_is_made_once_for_a_key_listed_and_released(api):
    body = {"paths": ["src/", "a.py"], "duration": "2h", "why": "JWT"}
    first, again = (api.post("claim", body, key="one") for _ in range(2))
    assert (first.status_code, again.status_code) == (202, 200)
    result = again.json()["result"]
    assert (result["renewed"], result["sharing"]["reaches_team"]) == ([], False)
    assert api.read("who?path=src/b.py")["data"] == result["claims"][:1]
    assert len(api.read("who", sortBy="at")["data"]) == 2
    assert api.change("POST", "release", {"paths": ["b.py"]})["not_held"] == ["b.py"]
    assert len(api.change("POST", "release", {})["claims"]) == 2
    assert api.read("who")["data"] == []


def test_bad_input_and_a_missing_scope_are_refused(api, client_of, node):
    for body in ({"paths": []}, {"paths": ["../a"]}, {"paths": ["a"], "duration": "2d"}):
        assert api.post("claim", body).status_code == 422
    reader = client_of(node, "bob", ["presence:read"])
    assert reader.post("claim", {"paths": ["a"]}).status_code == 403
    assert reader.read("who")["data"] == []
    assert client_of(node, "bob", ["memory"]).get("who").status_code == 403
