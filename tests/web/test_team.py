"""The routes of the mesh, mail and workflows."""

from meshnode import Node
from meshnode.workflows import DONE, Workflow, wait
from tests.support.nodes import commits_of, exchange

review = wait("review", "approved")
RELEASE = Workflow("release", start=review, transitions={review: {"approved": DONE}})


def test_status_members_and_commits_show_the_mesh(client_of, new_mesh):
    a, b = new_mesh("a", "b")
    b.memory.learn("A note", subject="x.py")
    exchange(a, b)
    api = client_of(a)
    status = api.read("status")
    assert (status["node"], set(status["heads"]), status["members"]) == (a.id, a.heads(), 2)
    members = api.read("members")["data"]
    assert [(each["name"], each["role"]) for each in members] == [("a", "admin"), ("b", "member")]
    commits = api.read("commits")["data"]
    assert [(each["id"], each["parents"]) for each in commits] == [
        (each.id.hex(), [parent.hex() for parent in each.parents]) for each in commits_of(a)[::-1]
    ]
    assert (commits[0]["author"], commits[0]["events"]) == ("b", {"context.learning": 1})


def test_peers_are_those_that_the_node_has_met(client_of, new_mesh, serve):
    a, b = new_mesh("a", "b")
    b.network.sync(str(serve(a).address))
    (peer,) = client_of(b).read("peers")["data"]
    assert (peer["name"], peer["node"], peer["connected"]) == ("a", a.id, False)


def test_mail_reaches_a_board_or_one_inbox_and_stays_unread(client_of, new_mesh):
    nodes = new_mesh("a", "b")
    a, b = map(client_of, nodes)
    for text in "first", "second":
        a.change("POST", "mail/boards/ops", {"text": text, "ttl": "1h"})
    a.change("POST", "mail/members/b", {"text": "for b"})
    exchange(*nodes)
    assert b.read("mail/boards")["data"] == [{"name": "ops", "messages": 2}]
    assert [each["text"] for each in b.read("mail/boards/ops")["data"]] == ["second", "first"]
    assert [(each["from"], each["text"]) for each in b.read("mail/inbox")["data"]] == [
        ("a", "for b")
    ]
    assert (a.read("mail/inbox")["data"], len(nodes[1].mail.unread())) == ([], 3)
    assert a.post("mail/members/nobody", {"text": "x"}).status_code == 404
    assert a.post("mail/boards/ops", {"text": "x", "ttl": "soon"}).status_code == 422


def test_a_workflow_is_drawn_started_and_resumed(api, node):
    node.workflows.register(RELEASE)
    node.workflows.run_on(node.heartbeat)
    (definition,) = api.read("workflows")["data"]
    assert definition == api.read("workflows/release")
    assert definition["edges"] == [{"from": "review", "event": "approved", "to": "DONE"}]
    start = {"value": "1.2", "input": {"by_whom": "ops"}}
    url = api.change("POST", "workflows/release/instances", start)["url"]
    assert api.post("workflows/release/instances", start).status_code == 409
    node.heartbeat.step()
    assert [each["status"] for each in api.read("workflow-instances")["data"]] == ["waiting"]
    assert api.post(f"{url}/retry").status_code == 409
    api.change("POST", f"{url}/resume", {"event": "approved"})
    node.heartbeat.step()
    instance = api.read(url)
    assert (instance["status"], instance["context"]["initial"]) == ("completed", start["input"])


def test_an_instance_for_another_member_can_be_adopted_and_cancelled(client_of, new_mesh):
    api = client_of(new_mesh("a", "b")[0])
    assert api.post("workflows/release/instances", {"value": "1"}).status_code == 404
    started = api.change("POST", "workflows/release/instances", {"value": "1", "on": "b"})
    assert (started["owner"], started["status"]) == ("b", "pending")
    assert api.change("POST", f"{started['url']}/adopt")["owner"] == "a"
    assert api.change("POST", f"{started['url']}/cancel")["status"] == "cancelled"


def test_instances_that_are_in_postgres_are_not_taken_for_none(client_of, node):
    node._folder.config.write_text('postgres = "postgresql:///flows"')
    assert "PostgreSQL" in client_of(node).get("workflow-instances").json()["error"]["message"]


def test_an_instance_that_its_owner_ran_twice_says_so(client_of, node, tmp_path):
    node.backup(tmp_path / "backup.tar")
    with Node.restore(tmp_path / "backup.tar", tmp_path / "restored") as restored:
        for each in (node, restored):
            each.workflows.register(RELEASE)
            each.workflows.start("release", "1")
        exchange(node, restored)
    api = client_of(node)
    (listed,), instance = (
        api.read("workflow-instances")["data"],
        api.read("workflows/release/instances/1"),
    )
    assert listed["warning"] == instance["warning"]
    assert instance["warning"].startswith("a ran it twice")
    assert len(instance["superseded"]) == len(instance["history"])
