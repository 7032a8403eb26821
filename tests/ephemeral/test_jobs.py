"""Ephemeral nodes against a real peer service on loopback."""

import json
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path

import pytest

from meshnode import EphemeralNode, InputError, MembershipError, NotFoundError, PeerError
from meshnode.base import times
from meshnode.ephemeral import calls
from meshnode.log import history
from meshnode.log.events import new_event
from meshnode.mesh.rpc import channels
from meshnode.records import Add, Increment, Splice, Text
from meshnode.team import tokens
from meshnode.team.roster import REVOKED
from tests.memory.samples import failed
from tests.support import callers
from tests.support.nodes import exchange


def token_for(node, *running, **options):
    addresses = [str(each.address) for each in running]
    return node.network.invite(addresses=addresses, ephemeral=True, **options)


@pytest.fixture
def start():
    with ExitStack() as stack:
        yield lambda token: stack.enter_context(EphemeralNode(token))


@pytest.fixture
def token(node, serve):
    return token_for(node, serve(node))


@pytest.fixture
def job(token, start):
    return start(token)


def test_a_job_recalls_shared_notes_and_failures_at_a_prompt_and_at_an_error(node, job):
    error = "LedgerError: voucher 17 is stale"
    node.memory.learn(f"On '{error}', reload the ledger", subject="billing")
    node.memory.learn(f"My own cure for {error}", subject="mine", private=True)
    node.memory.ingest({"type": "ci.run.failed", "data": failed(error=error)["data"]})
    at_prompt, at_error = job.memory.recall("stale vouchers"), job.memory.recall_error(error)
    assert at_prompt.ids == node.memory.hint("billing").ids
    assert all(part in str(at_error) for part in ("reload the ledger", "a.py breaks test"))
    assert "My own" not in f"{at_prompt}{at_error}"
    assert str(job.memory.recall("thanks")) == str(job.memory.recall_error("Exit code 1")) == ""


def test_a_job_needs_only_the_variable_and_leaves_nothing_on_its_disk(
    node, token, cli, monkeypatch
):
    monkeypatch.setenv("MESHNODE_INVITE", token)
    report = json.dumps(failed() | {"at": None})
    assert json.loads(cli("ingest", "-", "--json", input=report).stdout)["added"] == 1
    assert cli("record", "put", "builds/main", "runs+=1").exit_code == 0
    assert cli("context", "a.py").stdout == f"{node.memory.context('a.py')}\n"
    assert json.loads(cli("record", "get", "builds/main", "--json").stdout)["fields"] == {"runs": 1}
    assert node.records.history("builds", "main")[0].author == "ci"
    assert '"test failed" (ci, just now' in str(node.memory.context("a.py"))
    assert cli("invite").exit_code == 1
    assert "ephemeral" in cli("join", token).stderr
    assert list(Path.cwd().iterdir()) == []


def test_a_job_fails_when_no_peer_has_stored_its_write(node, serve, cli, monkeypatch):
    running = serve(node)
    monkeypatch.setenv("MESHNODE_INVITE", token_for(node, running))
    running.close()
    result = cli("ingest", "-", input=json.dumps(failed()))
    assert (result.exit_code, result.stdout) == (1, "")
    assert "nothing listens there" in result.stderr


def test_many_jobs_add_no_member_no_author_and_no_head(node, token, start, clock):
    for _ in range(5):
        start(token).records.put("builds", "main", {"runs": Increment()})
    assert node.records.get("builds", "main")["runs"] == 5
    assert [(each.name, each.role) for each in node.members()] == [
        ("a", "admin"),
        ("ci", "ephemeral"),
    ]
    with node._log.reading() as db:
        assert len(history.newest_by_author(db)) == len(history.heads(db)) == 1
    assert node.verify().ok
    clock.now += 91 * times.DAY
    assert [each.name for each in node.members()] == ["a"]


def test_a_job_locates_only_the_files_of_its_own_tree(node, job, monkeypatch, tmp_path):
    data = {"message": "Bound the cache", "files": ["a.py", "b.py"]}
    node.memory.ingest([{"type": "vcs.commit", "data": data}])
    (tmp_path / "b.py").write_text("")
    monkeypatch.setattr(job.memory, "_root", lambda: tmp_path)
    assert job.memory.locations("bound", limit=1) == node.memory.locations("bound")[1:]
    assert job.memory.locate("bound", [str(tmp_path / "b.py")]) == []


def test_a_job_reads_what_a_durable_node_reads(node, job):
    node.memory.learn("a note", subject="a.py", relation="depends_on", target="b.py")
    first = node.records.put("notes", "one", {"t": Text("ship"), "s": Add(1)})
    edited = job.records.put("notes", "one", {"t": Splice(" it"), "s": Add(2)})
    assert edited == node.records.get("notes", "one")
    assert job.memory.context("a.py") == node.memory.context("a.py")
    assert job.memory.related("a.py") == ["b.py"]
    assert job.records.list("notes", where={"t": "ship it"}) == [edited]
    assert job.records.history("notes", "one") == node.records.history("notes", "one")
    assert job.records.get("notes", "one", heads=first.heads) == first
    assert job.records.delete("notes", "one")
    assert job.records.collections() == {}


def test_a_job_replaces_shared_notes_and_is_told_of_no_private_one(node, job):
    old = node.memory.learn("Build with make", subject="a.py")
    kept = node.memory.learn("Build twice", subject="a.py")
    secret = node.memory.learn("Build with my key", subject="a.py", private=True)
    saved = job.memory.save_note("Build with ninja", subject="a.py", replaces=old[:8])
    assert (saved.replaced, [each.id for each in saved.similar]) == ((old,), [kept])
    assert [each.id for each in node.memory.notes(state="replaced")] == [old]
    assert node.event(saved.id).author != node.name
    with pytest.raises(NotFoundError, match="no note has the id"):
        job.memory.learn("Build", subject="a.py", replaces=secret)


def test_a_job_sees_nothing_private_and_writes_nothing_private(node, job):
    node.memory.learn("a secret", subject="a.py", private=True)
    node.records.put("notes", "one", {"x": "secret"}, private=True)
    assert not job.memory.context("a.py").is_known
    assert (job.records.get("notes", "one"), job.records.list("notes")) == (None, [])
    assert job.records.history("notes", "one") == []
    with pytest.raises(InputError, match="keeps nothing"):
        job.memory.learn("a note", subject="a.py", private=True)
    with pytest.raises(InputError, match="keeps nothing"):
        job.records.put("notes", "one", {}, private=True)


def test_a_snapshot_that_is_concurrent_with_what_the_job_holds_is_merged(node, job):
    node.records.put("notes", "one", {"x": "a", "n": Increment()})
    with job.records.transaction():
        job.records.put("notes", "one", {"x": "b", "n": Increment()})
        job.records.put("notes", "two", {})
        node.records.put("notes", "one", {"y": "c", "n": Increment()})
        merged = job.records.get("notes", "one")
        assert node.records.get("notes", "two") is None
    assert (merged.fields, len(merged.heads)) == ({"n": 3, "x": "b", "y": "c"}, 2)
    assert merged == node.records.get("notes", "one")


def test_a_job_moves_to_a_peer_that_is_behind_and_loses_nothing(new_mesh, serve, start):
    nodes = new_mesh("a", "b")
    running = [serve(node) for node in nodes]
    job = start(token_for(nodes[0], *running))
    exchange(*nodes)
    job.records.put("notes", "one", {"n": Increment()})
    first = 0 if nodes[0].records.get("notes", "one") else 1
    running[first].close()
    assert job.records.put("notes", "one", {"n": Increment()})["n"] == 2
    assert nodes[1 - first].records.get("notes", "one")["n"] == 2
    exchange(*nodes)
    assert [node.records.get("notes", "one")["n"] for node in nodes] == [2, 2]


def test_a_write_larger_than_one_message_arrives_and_one_past_the_limit_is_refused(
    job, monkeypatch
):
    reports = [failed(f"{number}.py", error="e" * 900_000) for number in range(7)]
    assert job.memory.ingest(reports).added == 7
    monkeypatch.setattr(channels, "MAX_ASK_BYTES", 1 << 20)
    with pytest.raises(InputError, match="at most 1 MiB"):
        job.memory.ingest(reports)


def test_an_expired_revoked_or_used_up_token_says_which(node, serve, start, clock):
    running = serve(node)
    revoked, once = token_for(node, running), token_for(node, running, uses=1)
    brief = token_for(node, running, expires=timedelta(hours=1))
    node._log.append(
        [node._team.statement(REVOKED, {"signing_key": node.members()[1].signing_key.hex()})]
    )
    start(once).records.put("notes", "one", {})
    clock.now += 2 * times.HOUR
    for token, reason in ((revoked, "revoked"), (once, "already been used"), (brief, "expired")):
        with pytest.raises(MembershipError, match=reason):
            start(token).records.get("notes", "one")


def test_an_ephemeral_token_opens_no_other_call(token):
    invitation = tokens.decode(token)
    guest = invitation.credentials
    answers = callers.answers(callers.open_channel(invitation.addresses[0], guest.trusted, guest))
    assert "data" not in answers.values()


def test_a_token_for_joining_serves_no_job(node, serve):
    with pytest.raises(InputError, match="--ephemeral"):
        EphemeralNode(node.network.invite(addresses=[str(serve(node).address)]))


@pytest.mark.parametrize(
    ("call", "kind", "subject"),
    [
        ("ingest", "team.admitted", ""),
        ("ingest", "log.purge", "0" * 64),
        ("ingest", "context.learning", ""),
        ("commit", "memory.forget", "notes/one"),
        ("commit", "record.edit", "meshnode.settings/x"),
        ("commit", "record.edit", "notes/one"),
        ("unknown", "record.edit", "notes/one"),
    ],
)
def test_a_peer_commits_only_sound_occurrences_and_edits(node, job, call, kind, subject):
    heads, parents = node.heads(), [bytes(32)] * (call == "commit")
    event = new_event(kind, 0, b'{"fields":{}}', subject=subject, parents=parents)
    arguments = {"earlier": []} if call == "commit" else {}
    with pytest.raises((InputError, PeerError)):
        calls.result_of(job._router.ask(calls.request(call, events=[event], **arguments)))
    assert node.heads() == heads
