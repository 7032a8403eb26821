"""Jobs with an ephemeral token, which reach no member and have the remote."""

import socket
from contextlib import ExitStack
from datetime import timedelta

import pytest

from meshnode import EphemeralNode
from meshnode.base import times
from meshnode.ephemeral import calls, remote_copy
from meshnode.errors import MembershipError, PeerError
from meshnode.log.events import new_event
from meshnode.mesh import one_shot
from meshnode.remote import letters
from meshnode.team import certificates, shared_invitations, tokens
from tests.support.remote_team import RemoteTeam, texts

slow = pytest.mark.slow


@pytest.fixture
def team(tmp_path, monkeypatch):
    monkeypatch.setenv("RUNNER_TEMP", str(tmp_path / "runner"))
    with ExitStack() as stack:
        yield RemoteTeam(tmp_path, stack)


def found(job, query):
    return " ".join(hit.text for hit in job.memory.search(query))


def test_a_job_reads_sees_its_own_writes_and_a_member_commits_them(team):
    team.ann.memory.learn("The queue drops large jobs", subject="queue")
    token = team.ann.network.invite(ephemeral=True, name="nightly")
    with EphemeralNode(token) as job:
        assert "drops large jobs" in found(job, "queue")
        job.memory.learn("The linker needs 4 GB", subject="linker")
    with EphemeralNode(token) as next_command:
        assert "needs 4 GB" in found(next_command, "linker")
    team.exchange(team.ann)
    assert [note.author for note in team.ann.memory.notes(subject="linker")] == ["nightly"]


@slow
def test_any_member_commits_each_kind_of_write_once(team):
    bo = team.member("bo")
    team.ann.memory.learn("The linker needs 2 GB", subject="linker")
    (old,) = team.ann.memory.notes()
    with EphemeralNode(team.ann.network.invite(ephemeral=True)) as job:
        job.memory.learn("The linker needs 4 GB", subject="linker", replaces=[old.id])
        job.records.put("builds", "main", {"state": "red"})
        job.records.put("builds", "main", {"state": "green"})
        assert job.records.get("builds", "main").fields == {"state": "green"}
    team.exchange(bo)
    heads = bo.status().heads
    team.exchange(team.ann, bo)
    assert team.ann.status().heads == bo.status().heads == heads
    assert [(n.text, n.state) for n in team.ann.memory.notes(state="current")] == [
        ("The linker needs 4 GB", "current")
    ]
    assert team.ann.records.get("builds", "main").fields == {"state": "green"}
    assert team.ann.verify().ok


@slow
@pytest.mark.parametrize("end", ["revoked", "expired"])
def test_a_token_that_has_ended_is_told_so_and_its_writes_are_dropped(team, end, monkeypatch):
    token = team.ann.network.invite(ephemeral=True, expires=timedelta(hours=1))
    with EphemeralNode(token) as job:
        job.memory.learn("Too late", subject="timing")
    if end == "revoked":
        team.ann.revoke("ci")
    else:
        team.skew = 2 * times.HOUR
    team.exchange(team.ann)
    assert not texts(team.ann)
    for runner in ("runner", "fresh runner"):
        monkeypatch.setenv("RUNNER_TEMP", str(team.folder / runner))
        job = EphemeralNode(token, clock=team.clock)
        with job, pytest.raises(MembershipError, match=end):
            job.memory.search("timing")


@slow
def test_a_job_that_cannot_push_reads_and_says_that_its_writes_were_not_shared(
    team, cli, monkeypatch
):
    team.ann.memory.learn("The queue drops large jobs", subject="queue")
    monkeypatch.setenv("MESHNODE_INVITE", team.ann.network.invite(ephemeral=True))
    with team.read_only(saying="Permission denied"):
        learned = cli("learn", "The linker needs 4 GB", "--subject", "linker")
        assert learned.exit_code == 1
        assert "writes were not shared" in learned.stderr
        assert "stay on this node" not in learned.stderr
        assert "drops large jobs" in cli("search", "queue").stdout
        assert "4 GB" not in cli("search", "linker").stdout


@slow
def test_a_silent_address_is_tried_by_a_jobs_first_command_only(team, monkeypatch):
    monkeypatch.setattr(one_shot, "GREETING_SECONDS", 0.3)
    asked, ask = [], one_shot.Asker.ask
    monkeypatch.setattr(one_shot.Asker, "ask", lambda *call: asked.append(1) or ask(*call))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        token = team.ann.network.invite(ephemeral=True, addresses=[address])
        for _ in range(2):
            with EphemeralNode(token) as job:
                assert job.memory.search("anything") == []
    assert len(asked) == 1


@slow
def test_a_member_that_answers_is_preferred_to_the_remote(team, serve):
    token = team.ann.network.invite(ephemeral=True, addresses=[str(serve(team.ann).address)])
    with EphemeralNode(token) as job:
        job.memory.learn("Straight to the member", subject="routes")
    assert texts(team.ann) == {"Straight to the member"}
    assert not (team.folder / "runner").exists()


@slow
def test_a_large_ingest_is_split_into_letters(team, monkeypatch):
    monkeypatch.setattr(remote_copy, "MAX_LETTER_BYTES", 300)
    notes = [f"Shard {n} is {hash(str(n))}" for n in range(20)]
    with EphemeralNode(team.ann.network.invite(ephemeral=True)) as job:
        job.memory.ingest(
            {"type": "context.learning", "data": {"subject": f"shard {n}", "text": text}}
            for n, text in enumerate(notes)
        )
    team.exchange(team.ann)
    assert texts(team.ann) == set(notes)


@slow
def test_a_member_drops_what_a_live_job_may_not_write_and_what_the_token_did_not_sign(team):
    invitation = tokens.decode(team.ann.network.invite(ephemeral=True))
    purge = calls.events_to_json([new_event("log.purge", 1, b"", subject="ab" * 32)])
    bodies = [calls.request("ingest", events=purge), calls.request("search"), b"[", b"7"]
    fingerprint = certificates.fingerprint(invitation.guest)
    keys = shared_invitations.token_keys(invitation.guest_secret)
    outbox = [letters.write(invitation.mesh, fingerprint, keys, body) for body in bodies]
    unsigned = letters.write(invitation.mesh, fingerprint, team.ann._team.keys, b"{}")
    known = shared_invitations.by_fingerprint(team.ann._team)
    assert letters.read(invitation.mesh, known, unsigned) is None
    heads = team.ann.status().heads
    with EphemeralNode(tokens.encode(invitation)) as job:
        job.memory.search("anything")
        job._router._copy._send([*outbox, unsigned, b""])
    team.exchange(team.ann)
    assert team.ann.status().heads == heads


def test_a_token_with_a_limit_names_no_remote(team):
    token = team.ann.network.invite(ephemeral=True, uses=2, addresses=["127.0.0.1:9"])
    assert tokens.decode(token).remote is None


@slow
@pytest.mark.parametrize("how", ["move", "remove"])
def test_leaving_a_remote_takes_in_what_waits_names_the_tokens_and_fails_their_jobs(team, how):
    token = team.ann.network.invite(ephemeral=True, name="nightly")
    team.ann.network.invite()
    with EphemeralNode(token) as job:
        job.memory.learn("Just in time", subject="timing")
        (warning,) = team.leave(how)
        tip = team.tip()
        with pytest.raises(MembershipError, match=r"no longer uses this token's remote.*new token"):
            job.memory.learn("Too late", subject="timing")
    assert team.tip() == tip
    assert "nightly, 1 open invitation; replace them" in warning
    assert texts(team.ann) == {"Just in time"}
    with EphemeralNode(token) as job, pytest.raises(MembershipError, match="no longer uses"):
        job.memory.search("timing")


@slow
def test_a_job_that_kept_to_a_remote_that_is_gone_turns_to_a_member(team, serve):
    token = team.ann.network.invite(ephemeral=True, addresses=[str(serve(team.ann).address)])
    with EphemeralNode(token) as job:
        job._router._ask_remote(calls.request("greet"))
        team.leave("remove")
        job.memory.learn("Straight to the member", subject="routes")
    assert texts(team.ann) == {"Straight to the member"}


@slow
def test_a_job_writes_nothing_to_a_deleted_ref_and_later_sends_what_was_lost(team):
    team.ann.memory.learn("The linker needs 2 GB", subject="linker")
    (old,) = team.ann.memory.notes()
    token = team.ann.network.invite(ephemeral=True)
    with EphemeralNode(token) as job:
        job.memory.learn("The linker needs 4 GB", subject="linker", replaces=[old.id])
        job.memory.learn("The queue drops large jobs", subject="queue")
        job.records.put("builds", "main", {"state": "red"})
        team.delete_ref()
        with pytest.raises(PeerError, match=r"not shared.*holds nothing"):
            job.memory.learn("Into the void", subject="timing")
    assert not team.tip()
    team.exchange(team.ann)
    with team.read_only(), EphemeralNode(token) as job:
        assert "4 GB" in found(job, "linker")
    with EphemeralNode(token) as job:
        job.memory.search("anything")
    team.exchange(team.ann)
    current = {note.text for note in team.ann.memory.notes(state="current")}
    assert current == {"The linker needs 4 GB", "The queue drops large jobs"}
    assert team.ann.records.get("builds", "main").fields == {"state": "red"}

    team.delete_ref()
    team.exchange(team.ann)
    tip = team.tip()
    with EphemeralNode(token) as job:
        job.memory.search("anything")
    assert team.tip() == tip  # What is committed is not sent again.


@slow
def test_revoking_a_token_counts_the_writes_that_it_drops_and_takes_none_in(team, cli):
    token = team.ann.network.invite(ephemeral=True, name="nightly")
    other = team.ann.network.invite(ephemeral=True, name="weekly")
    with EphemeralNode(token) as job, EphemeralNode(other) as bystander:
        job.memory.learn("Committed in time", subject="timing")
        team.exchange(team.ann)
        job.memory.learn("Left waiting", subject="timing")
        job.records.put("builds", "main", {"state": "red"})
        bystander.memory.learn("By another token", subject="timing")
    revoked = cli("--dir", str(team.ann.path), "members", "revoke", "nightly")
    assert "drops 2 writes" in revoked.stderr
    assert "`meshnode sync` before you revoke" in revoked.stderr
    team.exchange(team.ann)
    assert texts(team.ann) == {"Committed in time", "By another token"}

    (team.folder / "the remote.git").rename(team.folder / "gone")
    revoked = cli("--dir", str(team.ann.path), "members", "revoke", "weekly")
    assert revoked.exit_code == 0
    assert "dropped, uncounted" in revoked.stderr
