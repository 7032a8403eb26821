"""What people and agents are told when the remote is their only route."""

import pytest

from meshnode import MembershipError, Node, PeerError, doctor
from meshnode.node import remote
from tests.support.git_hosts import bare_repository, script

pytestmark = pytest.mark.slow


@pytest.fixture
def host(tmp_path):
    bare_repository(path := tmp_path / "host.git")
    return path


@pytest.fixture
def ann(new_node, host):
    (node := new_node("ann")).remote.add(str(host))
    return node


@pytest.fixture
def bo(ann, new_node):
    (node := new_node("bo")).network.join(ann.network.invite())
    for each in (ann, node):
        each.remote.exchange()
    return node


def concerns(node):
    found = doctor.examine(node.path)
    return {e.check: f"{e.summary}; {e.cure}" for e in found if e.cure and e.check != "admins"}


def test_doctor_is_content_with_a_remote_until_it_refuses_pushes_or_is_gone(cli, bo, host):
    assert concerns(bo) == {}
    assert "No peer" not in cli("--dir", bo.path, "status").stdout

    (host / "hooks").mkdir(exist_ok=True)
    script(hook := host / "hooks" / "pre-receive", "echo Permission denied >&2; exit 1")
    bo.memory.learn("It leaks", subject="pool")
    with pytest.raises(PeerError):
        bo.remote.exchange()
    remote.exchange_through(bo._core, remote.open_chain(bo._core), may_push=False)  # a poll
    assert "write access" in concerns(bo)["remote"]
    assert "sync" not in [each.check for each in doctor.examine(bo.path)]
    assert not bo.sharing().reaches_team

    hook.unlink()
    bo.remote.exchange()
    assert concerns(bo) == {}
    host.rename(host.with_name("moved.git"))
    assert "no repository" in concerns(bo)["remote"]


def test_a_revoked_member_is_cut_off_and_nothing_counts_as_sent(cli, ann, bo, host):
    ann.revoke("bo")
    ann.remote.exchange()
    bo.memory.learn("It leaks", subject="pool")
    done = bo.remote.exchange()
    assert (done.sent, done.unsent, bo.remote.status().unsent) == (0, 1, 1)
    with pytest.raises(MembershipError, match=r"^the remote's newest"):
        bo.network.sync()
    learned = cli("--dir", bo.path, "learn", "It drips", "--subject", "pool").stderr
    status = cli("--dir", bo.path, "status").stdout
    for told in (learned, status, bo.briefing(), str(concerns(bo))):
        assert told.count("it has been revoked") == 1

    host.rename(host.with_name("moved.git"))
    with pytest.raises(PeerError):
        bo.remote.exchange()
    assert bo.briefing().startswith("Cut off")


def test_a_refused_newcomer_gets_the_exact_reason_and_a_cure_that_works(cli, ann, new_node):
    token, late = ann.network.invite(), new_node("late")
    for each in (new_node("first"), late):
        each.network.join(token)
    late.memory.learn("It leaks", subject="pool")
    ann.remote.exchange()
    with pytest.raises(MembershipError):
        late.network.sync()
    printed = [cli("--dir", late.path, each).stdout for each in ("status", "remote")]
    for told in (*printed, str(concerns(late))):
        assert "with a new invitation" in told
        assert "not sealed" not in told
        assert "meshnode sync" not in told


def test_with_no_route_left_a_write_does_not_point_to_sync(ann, bo):
    ann.remote.remove()
    bo.remote.exchange()
    assert "no remote or known peer" in bo.sharing().reason
    bo.network.add_peer("127.0.0.1:9")
    assert "`meshnode sync`" in bo.sharing().reason


def test_a_personal_node_advises_only_commands_for_itself(cli, host, tmp_path, monkeypatch):
    with Node.personal(name="desk") as desk:
        desk.remote.add(str(host))
        token = desk.network.invite()
        with monkeypatch.context() as patch:
            patch.setenv("XDG_DATA_HOME", str(tmp_path / "laptop"))
            cli("--personal", "join", token)
            learned = cli(
                "--personal", "learn", "I run `meshnode sync` daily", "--subject", "habits"
            )
            assert "on this machine only (this node has not been admitted" in learned.stderr
            assert "I run `meshnode sync` daily" in cli("--personal", "notes").stdout
        desk.remote.exchange()
    for command in (["status"], ["status", "--json"], ["doctor"], ["doctor", "--json"], ["peers"]):
        told = cli("--personal", *command).stdout
        assert told.count("`meshnode ") == told.count("`meshnode --personal ") > 0
