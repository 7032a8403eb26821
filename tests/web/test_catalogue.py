"""The permission matrix, and the rules for references, through HTTP."""

import pytest

from tests.support.services import Answer, HttpService
from tests.support.tooling import SECRET, equip, settle

CONFIG = {"baseUrl": "https://api.example"}
KINDS = ("service-templates", "tool-templates", "services", "tools", "processes")
WHO = ("owner", "other, shared", "other, private")
MATRIX = {
    "view": (200, 200, 404),
    "use": (202, 202, 404),
    "modify": (202, 403, 403),
    "delete": (202, 403, 403),
    "toggle": (202, 403, 403),
    "reference": (202, 202, 422),
}


@pytest.fixture
def bob(client_of, node):
    return client_of(node, "bob")


def make(api, kind, **changes):
    fields = {"name": "Thing"}
    if kind == "secrets":
        fields |= {"value": SECRET}
    elif kind in ("services", "service-templates"):
        fields |= {"type": "http", "config": CONFIG}
    elif kind == "tool-templates":
        fields |= {"type": "http", "operation": {"path": "/{{ input.what }}"}}
    elif kind == "tools" and "serviceId" not in changes:
        fields |= {"serviceId": make(api, "services")}
    elif kind == "processes" and "steps" not in changes:
        fields |= {"steps": [{"id": "ask", "execution": {"interactionMode": "manual"}}]}
    return api.change("POST", kind, fields | changes)["id"]


def refer(api, kind, id):
    match kind:
        case "secrets":
            return api.post("services", {"name": "x", "type": "memory", "secretId": id})
        case "service-templates":
            return api.post("services", {"serviceTemplateId": id})
        case "tool-templates":
            return api.post("tools", {"toolTemplateId": id, "serviceId": make(api, "services")})
        case "services":
            return api.post("tools", {"name": "x", "serviceId": id})
    return api.post("processes", {"name": "x", "steps": [{"id": "a", "toolId": id}]})


def act(api, action, kind, id, is_shared):
    match action:
        case "view":
            return api.get(f"{kind}/{id}")
        case "use":
            return api.post(f"{kind}/{id}/runs", {})
        case "modify":
            return api.patch(f"{kind}/{id}", {"name": "Changed"})
        case "delete":
            return api.delete(f"{kind}/{id}")
        case "toggle":
            return api.put(f"{kind}/{id}", {"shared": not is_shared})
    return refer(api, kind, id)


@pytest.mark.parametrize("who", WHO)
@pytest.mark.parametrize("action", MATRIX)
def test_each_cell_of_the_permission_matrix(api, bob, action, who):
    """Only tools and processes run, and nothing refers to a process."""
    is_shared = who == "other, shared"
    for kind in {"use": KINDS[3:], "reference": KINDS[:4]}.get(action, KINDS):
        id = make(api, kind, shared=is_shared)
        before = api.read(f"{kind}/{id}")
        response = act(api if who == "owner" else bob, action, kind, id, is_shared)
        assert response.status_code == MATRIX[action][WHO.index(who)], (kind, response.text)
        is_changed = who == "owner" and action in ("modify", "delete", "toggle")
        assert (api.get(f"{kind}/{id}").json() != before) == is_changed


@pytest.mark.parametrize(
    ("action", "own", "others"),
    [
        ("view", 200, 404),
        ("modify", 202, 404),
        ("delete", 202, 404),
        ("toggle", 422, 404),
        ("reference", 202, 422),
    ],
)
def test_a_secret_never_crosses_users(api, bob, action, own, others):
    id = make(api, "secrets")
    assert bob.read("secrets")["data"] == []
    responses = [act(each, action, "secrets", id, False) for each in (bob, api)]
    assert [each.status_code for each in responses] == [others, own]


def test_a_secret_s_value_is_in_no_response_and_no_file(api, node):
    responses = [api.post("secrets", {"name": "key", "value": SECRET}, key="once") for _ in "12"]
    id = responses[0].json()["result"]["id"]
    responses += [
        api.patch(f"secrets/{id}", {"value": SECRET + "2"}),
        api.post("secrets", {"name": "", "value": SECRET}),
        api.post("secrets", {"name": "key", "value": [SECRET]}),
        *(api.get(path) for path in ("secrets", f"secrets/{id}", "operations")),
        api.get("events", follow=False, after=0),
    ]
    assert [each.status_code for each in responses] == [202, 200, 202, 422, 422, *[200] * 4]
    assert not any(SECRET in each.text for each in responses)
    assert not any(SECRET.encode() in f.read_bytes() for f in node.path.iterdir() if f.is_file())


def test_lists_have_own_and_shared_items_and_filter_them(api, bob):
    mine, given = make(bob, "services"), make(api, "services", shared=True)
    make(api, "services")

    def ids(**filters):
        return [each["id"] for each in bob.read("services", **filters)["data"]]

    assert (ids(), ids(owned=True), ids(shared=True)) == ([given, mine], [mine], [given])
    seen = bob.read(f"services/{given}")
    assert (seen["attribution"], "config" in seen) == ("alice on a's Thing", False)


def test_what_is_made_from_a_template_outlives_it(api):
    template = make(api, "service-templates", config=CONFIG | {"headers": {"Accept": "text/csv"}})
    changes = {"serviceTemplateId": template, "config": {"baseUrl": "https://other.example"}}
    service = api.change("POST", "services", changes)
    assert service["config"] == changes["config"] | {"headers": {"Accept": "text/csv"}}
    assert service["template"] == {"id": template, "name": "Thing", "archived": False}
    api.change("DELETE", f"service-templates/{template}")
    renamed = api.change("PUT", f"services/{service['id']}", service | {"name": "Mine"})
    assert (renamed["config"], renamed["template"]["archived"]) == (service["config"], True)
    assert api.patch(f"services/{service['id']}", {"serviceTemplateId": None}).status_code == 422


@pytest.mark.parametrize("kind", ["services", "tools"])
def test_what_another_user_needs_is_unshared_or_deleted_only_by_force(api, bob, kind):
    id = make(api, kind, shared=True)
    refer(bob, kind, id)
    for response in (api.delete(f"{kind}/{id}"), api.patch(f"{kind}/{id}", {"shared": False})):
        assert response.status_code == 409
        assert response.json()["error"]["details"]["rule"] == "BR-SHARE-009"
    assert not api.change("PATCH", f"{kind}/{id}?force=true", {"shared": False})["shared"]


def test_a_job_is_submitted_polled_and_retried_and_billed_to_the_service_s_owner(api, bob, node):
    with HttpService(lambda request: Answer({"fine": True})) as web:
        equip(node, web)
        secret = make(api, "secrets")
        service = make(api, "services", shared=True, secretId=secret, config={"baseUrl": web.url})
        job = {"toolId": make(bob, "tools", serviceId=service), "priority": "high"}
        assert bob.post("workers/llm/jobs", job).status_code == 422
        accepted = bob.post("workers/http/jobs", job).json()
        assert (accepted["status"], bob.read(accepted["statusUrl"])["progress"]) == ("queued", 0)
        assert api.get(accepted["statusUrl"]).status_code == 404

        web.script(Answer("no", 400))
        settle(node)
        (dead,) = bob.read("workers/http/jobs", status="failed")["data"]
        assert (dead["jobId"], dead["error"]["errorType"]) == (accepted["jobId"], "Rejected")
        assert bob.read(f"operations/{accepted['operationId']}")["status"] == "failed"
        again = bob.post(f"{accepted['statusUrl']}/retry").json()
        settle(node)
    assert bob.read(accepted["statusUrl"])["result"] == {"fine": True}
    assert bob.read(f"operations/{again['operationId']}")["status"] == "completed"
    assert {"type": "http", "size": 4, "jobs": {"completed": 1}} in bob.read("workers")["data"]
    entries = api.read("audit")["data"]
    assert [(e["executor"], e["billedTo"][:6]) for e in entries] == [("bob on a", "alice@")] * 2
    assert bob.read("metrics/job_time_ms")["pagination"]["total"] == 2


def test_a_process_s_health_names_a_deleted_secret(api):
    secret = make(api, "secrets")
    tool = make(api, "tools", serviceId=make(api, "services", secretId=secret))
    process = make(api, "processes", steps=[{"id": "a", "toolId": tool}])
    assert api.read(f"processes/{process}/health")["status"] == "healthy"
    assert api.delete(f"secrets/{secret}").status_code == 409
    api.change("DELETE", f"secrets/{secret}?force=true")
    (step,) = api.read(f"processes/{process}/health")["steps"]
    assert (step["status"], "secret that has been deleted" in step["reason"]) == ("error", True)
