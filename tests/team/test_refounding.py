import json

import pytest

from meshnode import ConflictError
from meshnode.doctor import examine
from meshnode.team import Role
from meshnode.workflows import DONE, Workflow, wait
from tests.support.nodes import enrol, exchange, exchange_all
from tests.support.processes import converge
from tests.support.waiting import until


def test_a_team_with_one_admin_is_warned_until_it_has_two(new_node, cli):
    a, b = new_node("a"), new_node("b")
    assert a.status().warnings == ()
    enrol(a, b)
    assert "a is the only admin" in cli("--dir", b.path, "status").stdout
    (finding,) = [each for each in examine(b.path) if each.check == "admins"]
    assert (finding.level, "invite --admin" in finding.cure) == ("warning", True)
    enrol(a, b, Role.ADMIN)
    assert b.status().warnings == ()


def test_members_without_an_admin_found_a_mesh_that_keeps_everything(new_mesh, cli):
    lost, b, c, ousted = new_mesh("lost", "b", "c", "ousted")
    for writer in (lost, b, c, ousted):
        writer.memory.learn(f"by {writer.name}", subject="x.py")
    b.memory.learn("private", subject="x.py", private=True)
    lost.records.put("plans", "one", {"state": "open"})
    setting, default = next((k, v) for k, v in lost.settings.values().items() if type(v) is float)
    lost.settings.set(setting, default / 2)
    secret = lost.memory.learn("a secret", subject="x.py")
    exchange_all([lost, b, c, ousted])
    lost.revoke("ousted")
    exchange_all([lost, b, c])
    b.purge(secret)
    only_c = c.memory.learn("only c has this", subject="x.py")
    old_mesh, settings = b.mesh, b.settings.values()

    def authors(node):
        return {e.id: e.author for e in node.recent() if not e.kind.startswith("team.")}

    before = authors(b)
    assert cli("--dir", b.path, "refound", input="n\n").exit_code == 1
    assert b.mesh == old_mesh
    assert json.loads(cli("--dir", b.path, "refound", "--yes", "--json").stdout)["mesh"] != old_mesh
    assert authors(b).items() >= before.items()
    enrol(b, c)
    exchange(b, c)
    for node in (b, c):
        assert node.verify().ok
        assert node.settings.values() == settings
        assert node.records.get("plans", "one").fields == {"state": "open"}
        assert node.event(secret).purged
        assert authors(node)[only_c] == "c"
        roster = {(each.name, each.role, each.revoked) for each in node.members()}
        kept = {("lost", "member", False), ("c", "member", False), ("ousted", "member", True)}
        assert roster == {("b", "admin", False), *kept}
    assert authors(c).items() <= authors(b).items()
    assert b.verify().digest == c.verify().digest


def test_an_admin_has_no_need_to_refound(new_mesh):
    a, _ = new_mesh("a", "b")
    with pytest.raises(ConflictError, match="invite --admin"):
        a.refound()


def test_a_waiting_instance_goes_on_in_the_new_mesh(new_mesh):
    _, b, c = new_mesh("lost", "b", "c")
    pause = wait("pause", "go")
    c.workflows.register(Workflow("w", start=pause, transitions={pause: {"go": DONE}}))
    c.workflows.run_on(c.heartbeat)
    c.workflows.start("w", "1")
    c.heartbeat.settle()
    exchange(b, c)
    b.refound()
    enrol(b, c)
    b.workflows.resume("w", "1", "go")
    exchange(b, c)
    c.heartbeat.settle()
    exchange(b, c)
    assert b.workflows.get("w", "1").status == "completed"


@pytest.mark.slow
def test_the_documented_commands_work_while_daemons_run(new_mesh, processes, cli):
    _, b, c = new_mesh("lost", "b", "c")
    note = c.memory.learn("only c has this", subject="x.py")
    processes.up(b)
    processes.up(c)
    assert cli("--dir", b.path, "refound", "--yes").exit_code == 0

    def join():
        token = cli("--dir", b.path, "invite", "--admin").stdout.strip()
        return cli("--dir", c.path, "join", "--leave", "--no-mdns", token).exit_code == 0

    until(join)  # once the daemon serves the new mesh
    converge(b, c)
    assert b.event(note).author == "c"
    assert c.status().warnings == ()
