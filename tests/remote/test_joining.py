"""Joining through a remote, with no one online."""

import json
import subprocess
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta

import pytest

from meshnode import Node
from meshnode.base import times
from meshnode.doctor import examine
from meshnode.doctor.replacement import repair
from meshnode.errors import InputError, MembershipError, PeerError
from meshnode.team import enrolment, tokens
from tests.support.remote_team import RemoteTeam, texts
from tests.support.waiting import until

slow = pytest.mark.slow


@pytest.fixture
def team(tmp_path):
    with ExitStack() as stack:
        yield RemoteTeam(tmp_path, stack)


def test_a_newcomer_reads_at_once_and_its_writes_flow_after_an_admins_exchange(team):
    team.ann.memory.learn("The queue drops jobs over 1 MB", subject="queue")
    token = team.ann.network.invite()
    assert tokens.decode(token).addresses == ()
    bo = team.node("bo")
    bo.memory.learn("Written before joining", subject="past")
    bo.network.join(token)
    bo.memory.learn("Retries need a key", subject="retries")
    assert "The queue drops jobs over 1 MB" in texts(bo)
    assert bo.status().waiting
    assert "has not been admitted yet" in bo.status().warnings[0]
    concerns = {(f.check, f.level) for f in examine(bo.path) if f.level != "ok"}
    assert concerns == {("sync", "warning"), ("events", "warning")}
    with pytest.raises(MembershipError, match="has not been admitted yet"):
        bo.network.sync("127.0.0.1:9")

    team.exchange(team.ann, bo, team.ann)

    assert not bo.status().waiting
    assert texts(team.ann) == texts(bo)
    assert {note.author for note in team.ann.memory.notes(subject="retries")} == {"bo"}
    assert enrolment.credentials(bo._team).trusted == (tokens.decode(token).root,)
    assert enrolment.has_credentials(bo._team)
    bo.network.join(token)
    assert not bo.status().waiting


@slow
def test_any_admin_grants_a_request_and_a_member_only_keeps_it(team):
    second, member = team.member("second", admin=True), team.member("member")
    bo = team.node("bo")
    bo.network.join(team.ann.network.invite(admin=True))
    team.exchange(member, bo)
    assert bo.status().waiting
    team.exchange(second, bo)
    assert not bo.status().waiting
    assert enrolment.can_invite(bo._team)


@slow
def test_two_admins_give_a_single_use_to_the_first_request_and_the_other_is_told(team):
    second = team.member("second", admin=True)
    token = team.ann.network.invite()
    bo, cy, di = team.node("bo"), team.node("cy"), team.node("di")
    bo.network.join(token)
    cy.network.join(token)
    cy.memory.learn("Kept through a refusal", subject="patience")
    team.exchange(second, team.ann)
    team.ann.memory.learn("For members only", subject="later")
    team.exchange(team.ann, bo)

    assert [each.name for each in team.ann.members()] == ["ann", "second", "bo"]
    with pytest.raises(MembershipError, match=r"not let in.*already been used"):
        cy.remote.exchange()
    assert "For members only" not in texts(cy)
    assert "already been used" in cy.status().warnings[0]
    own_mesh = di.mesh
    with pytest.raises(MembershipError, match="already been used"):
        di.network.join(token)
    assert di.mesh == own_mesh

    cy.network.join(team.ann.network.invite())
    team.exchange(second, cy, team.ann)
    assert "Kept through a refusal" in texts(team.ann)


def admit_live(inviter, token, node):
    invitation = tokens.decode(token)
    application = enrolment.apply(node._team, invitation, node.name)
    fingerprint = enrolment.certificates.fingerprint(invitation.guest)
    return enrolment.admit(inviter._team, fingerprint, application)


@slow
def test_live_and_remote_uses_count_together(team):
    token = team.ann.network.invite(uses=2)
    admit_live(team.ann, token, team.node("bo"))
    cy, di = team.node("cy"), team.node("di")
    cy.network.join(token)
    di.network.join(token)
    team.exchange(team.ann)
    with pytest.raises(MembershipError, match="already been used"):
        admit_live(team.ann, token, team.node("ed"))
    assert [each.name for each in team.ann.members()] == ["ann", "bo", "cy"]


@slow
def test_admins_are_warned_if_they_honoured_one_use_twice(team):
    second = team.member("second", admin=True)
    token = team.ann.network.invite()
    team.node("bo").network.join(token)
    admit_live(team.ann, token, team.node("cy"))
    team.exchange(second, team.ann)
    (warning,) = team.ann.status().warnings
    assert "let in cy, bo" in warning
    team.ann.revoke("cy")
    assert not team.ann.status().warnings


@slow
def test_an_expired_invitation_joins_nothing_and_its_request_is_not_granted(team):
    token = team.ann.network.invite(expires=timedelta(hours=1))
    bo = team.node("bo")
    bo.network.join(token)
    team.skew = 2 * times.HOUR
    with pytest.raises(MembershipError, match="expired at"):
        team.node("cy").network.join(token)
    team.exchange(team.ann)
    assert [each.name for each in team.ann.members()] == ["ann"]
    with pytest.raises(MembershipError, match=r"not let in.*expired at"):
        bo.remote.exchange()


@slow
def test_a_revoked_admins_invitation_ends_with_it(team):
    second = team.member("second", admin=True)
    token = second.network.invite(uses=2)
    team.node("bo").network.join(token)
    team.ann.revoke("second")
    team.exchange(team.ann)
    assert "bo" not in [each.name for each in team.ann.members()]
    with pytest.raises(MembershipError, match="inviter has been revoked"):
        team.node("cy").network.join(token)


@slow
def test_a_newcomer_that_cannot_push_reads_is_told_so_and_asks_later(team):
    team.ann.memory.learn("The queue drops jobs over 1 MB", subject="queue")
    token, bo = team.ann.network.invite(), team.node("bo")
    with team.read_only(), pytest.raises(PeerError, match="could not push its request"):
        bo.network.join(token)
    assert texts(bo) == texts(team.ann)
    assert "could not push" in bo.status().warnings[0]
    team.exchange(bo, team.ann, bo)
    assert not bo.status().waiting


@slow
def test_a_request_is_left_again_after_the_ref_was_deleted(team):
    bo = team.node("bo")
    bo.network.join(team.ann.network.invite())
    subprocess.run(["git", "-C", team.url, "update-ref", "-d", "refs/meshnode/log"], check=True)
    team.exchange(team.ann, bo, team.ann, bo)
    assert not bo.status().waiting


@slow
def test_no_token_is_given_out_that_neither_the_remote_nor_an_address_serves(team):
    with team.read_only():
        with pytest.raises(PeerError, match="no token was made"):
            team.ann.network.invite(ephemeral=True)
        assert tokens.decode(team.ann.network.invite(addresses=["127.0.0.1:9"])).remote
    assert [each.name for each in team.ann.members()] == ["ann"]


@pytest.mark.parametrize(
    "remote", [("ext::true", "refs/meshnode/log"), ("/nowhere", "refs/heads/main")]
)
def test_a_tokens_remote_is_checked_before_anything_happens(tmp_path, remote):
    with Node.init(tmp_path / "ann") as ann, Node.init(tmp_path / "bo") as bo:
        invitation = tokens.decode(ann.network.invite(addresses=["127.0.0.1:9"]))
        with pytest.raises(InputError, match="is not a"):
            bo.network.join(tokens.encode(replace(invitation, remote=remote)))
        assert bo.mesh != ann.mesh


@slow
def test_an_inviter_hears_of_another_admins_grant_before_a_live_join(team, processes):
    second = team.member("second", admin=True)
    processes.start(team.ann.path, "up", "--listen", "127.0.0.1:0", "--no-mdns")
    until(lambda: team.ann.status().listen)
    token = team.ann.network.invite()
    team.node("bo").network.join(token)  # live, as the inviter answers
    assert "bo" in [each.name for each in team.ann.members()]

    token = team.ann.network.invite()
    team.node("cy").network.join(tokens.encode(replace(tokens.decode(token), addresses=())))
    team.exchange(second)
    with pytest.raises(MembershipError, match="already been used"):
        team.node("di").network.join(token)
    assert [each.name for each in team.ann.members()] == ["ann", "second", "bo", "cy"]


@slow
def test_a_node_that_waits_takes_what_it_has_read_to_no_other_mesh_unasked(team):
    bo = team.node("bo")
    bo.network.join(team.ann.network.invite())
    with pytest.raises(MembershipError, match="--leave"):
        bo.network.join(team.node("stranger").network.invite(addresses=["127.0.0.1:9"]))


@slow
@pytest.mark.parametrize("how", ["move", "remove"])
def test_leaving_a_remote_admits_who_waits_and_a_later_newcomer_is_told(team, how):
    token = team.ann.network.invite(uses=2)
    bo, cy = team.node("bo"), team.node("cy")
    bo.network.join(token)
    team.leave(how)
    team.exchange(bo)
    assert not bo.status().waiting
    tip = team.tip()
    with pytest.raises(MembershipError, match=r"no longer uses this invitation's remote.*new inv"):
        cy.network.join(token)
    assert team.tip() == tip
    assert not cy.sharing().reaches_team


@slow
def test_an_admins_sync_says_once_whom_it_admitted_and_refused(team, cli):
    token = team.ann.network.invite()
    team.node("bo").network.join(token)
    team.node("cy").network.join(token)
    first, second = (cli("--dir", str(team.ann.path), "sync") for _ in range(2))
    assert "Admitted bo." in first.stdout
    assert "refused the request of cy to join, as this invitation has already" in first.stderr
    assert "Admitted" not in second.stdout
    assert "refused" not in second.stderr
    team.node("di").network.join(team.ann.network.invite())
    answer = cli("--dir", str(team.ann.path), "sync", "--json")
    assert json.loads(answer.stdout)["admitted"] == ["di"]


@slow
def test_a_team_with_a_remote_is_sent_to_sync_and_not_to_a_daemon(team, cli):
    ann, backup = str(team.ann.path), str(team.folder / "backup")
    joined = cli("--dir", str(team.folder / "bo"), "join", team.ann.network.invite(), "--name=bo")
    team.exchange(team.ann)
    revoked = cli("--dir", ann, "members", "revoke", "bo")
    team.ann.memory.learn("Said in haste", subject="manners")
    purged = cli("--dir", ann, "purge", "--yes", team.ann.memory.notes()[0].id)
    cli("--dir", ann, "backup", backup)
    restored = cli("--dir", str(team.folder / "again"), "restore", backup)
    for answer in (joined, revoked, purged, restored):
        assert "`meshnode sync`" in answer.stderr
        assert "meshnode up" not in answer.stderr
    assert "has not reached the remote yet" in purged.stderr


@slow
def test_a_waiting_newcomer_keeps_a_certificate_and_its_request_through_a_repair(team):
    with Node.init(team.folder / "bo", name="bo") as bo:
        bo.network.join(team.ann.network.invite())
        bo.memory.learn("Retries need a key", subject="retries")
    with (bo.path / "log.db").open("r+b") as file:
        file.write(bytes(16))
    assert repair(bo.path).rebuilt
    with Node.open(bo.path) as bo:
        assert bo.status().waiting
        assert enrolment.has_credentials(bo._team)
        team.exchange(team.ann, bo, team.ann)
        assert not bo.status().waiting
    assert texts(team.ann) == {"Retries need a key"}
