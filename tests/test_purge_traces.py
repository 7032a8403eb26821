"""After a purge, the bytes of a node's folder hold no copy of the text, and all else is whole."""

import logging
import subprocess
from datetime import timedelta

import pytest

from meshnode import Node
from meshnode.base.quotes import strings_in
from meshnode.heartbeat import enzyme
from meshnode.node import plugins
from meshnode.records import Add, Text
from tests.memory.samples import occurrence
from tests.support.nodes import exchange

SECRET = "deploy --with zq7wombat9"
WORD = b"zq7wombat9"  # as any index would keep it
FILES = ["a.py", "b.py"]


def ingest(type_, **data):
    return lambda node: node.memory.ingest(occurrence(type_, at=node.now(), **data))


def put(value, **options):
    return lambda node: node.records.put("notes", "key", {"field": value}, **options)


WRITES = {
    "a note": lambda node: node.memory.learn(SECRET, subject="a.py"),
    "a long note": lambda node: node.memory.learn(f"Über\n{SECRET} {'é' * 900}", subject="a.py"),
    "a private note": lambda node: node.memory.learn(SECRET, subject="a.py", private=True),
    "a subject": lambda node: node.memory.learn("Plain", subject=SECRET),
    "a decision": lambda node: node.memory.decide(SECRET, subject="a.py"),
    "a task": ingest("ci.run.failed", task=SECRET, files=FILES),
    "an error": ingest("ci.run.failed", task="test", error=SECRET, files=FILES),
    "a pass": ingest("ci.run.passed", task=SECRET, files=FILES),
    "a commit": ingest("vcs.commit", message=SECRET, files=FILES),
    "a file's name": ingest("vcs.commit", message="Add", files=["src/zq7wombat9.py", "a.py"]),
    "an approach": ingest("agent.approach_abandoned", subject="a.py", approach="x", reason=SECRET),
    "a tool's error": ingest("agent.tool_error", tool="Bash", error=SECRET, files=FILES),
    "an edit": ingest("agent.file_edit", file="src/zq7wombat9.py"),
    "a summary": ingest("agent.summary", summary=SECRET, files=FILES),
    "a post": lambda node: node.mail.post("news", SECRET),
    "a field": put(SECRET),
    "a private field": put({"deep": [SECRET]}, private=True),
    "a text": put(Text(SECRET)),
    "a member of a set": put(Add(SECRET)),
}


@enzyme("/log/*", everywhere=True)
def quote_everywhere(beat, impulse):
    if impulse.target.startswith("/records/"):
        record = beat.records.get("notes", "key")
        data = record and record.fields
    else:
        data = beat.event(impulse.name).data
    for text in (each[:300] for each in strings_in(data) if "wombat" in each):
        beat.note(f"saw {text}")
        beat.emit("/later", f"/about/{text}", after=timedelta(days=1))
        beat.emit("/fail", f"/about/{text}")
        beat.operations.start("waiting", f"/about/{text}", payload={"text": text})
        done = beat.operations.start("done")
        beat.operations.close(done, summary=[text], note=text)


@enzyme("/fail")
def fail(beat, impulse):
    raise ValueError(impulse.target)


def copies(node):
    files = (file for file in node.path.rglob("*") if file.is_file())
    return sorted(file.name for file in files if WORD in file.read_bytes())


@pytest.fixture
def pair(new_mesh):
    nodes, logger = new_mesh("a", "b"), logging.getLogger("meshnode")
    logger.addHandler(handler := logging.FileHandler(nodes[0]._folder.daemon_log))
    for node in nodes:
        plugins.install(node, ())
        node.heartbeat.register(quote_everywhere, fail)
        node.memory.learn("Keep this one", subject="a.py")
    yield nodes
    logger.removeHandler(handler)
    handler.close()


def settle(nodes):
    exchange(*nodes)
    for node in nodes:
        node.heartbeat.settle()
        node.memory.search("deploy")


@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
def test_a_purge_leaves_no_copy_on_any_node(pair, write):
    a, b = pair
    write(a)
    (event,) = a.recent(1)
    settle(pair)
    assert "daemon.log" in copies(a)
    assert bool(copies(b)) != event.private
    a.purge(event.id)
    exchange(a, b)
    assert (copies(a), copies(b)) == ([], [])
    for node in pair:
        assert node.verify().ok
        assert "Keep this one" in str(node.memory.hint("a.py"))
        assert node.heartbeat.beats(100)
    assert "waiting" in [each.verb for each in a.operations.list(open=True)]


def test_the_task_of_repeated_failures_leaves_the_ledger_with_the_last_of_them(node, clock):
    plugins.install(node, ())
    for _ in range(3):
        clock.now += 1
        WRITES["a task"](node)
    node.heartbeat.settle()
    *others, last = node.recent(3)
    for event in others:
        node.purge(event.id)
    assert SECRET in str(node.heartbeat.beats())
    node.purge(last.id)
    assert "/knowledge/a.py/breaks/[purged]" in str(node.heartbeat.beats())
    assert copies(node) == []


def test_a_purged_word_does_not_break_the_signals_that_have_it_too(node):
    heard = []
    node.heartbeat.register(enzyme("/job/expired", name="hear")(lambda _, i: heard.append(i)))
    node.heartbeat.emit("/job/expired", "/jobs/expired")
    node.purge(node.memory.learn("expired", subject="a.py"))
    node.heartbeat.settle()
    assert heard == [("/job/expired", "/jobs/expired")]


def test_a_beat_stores_nothing_of_what_is_purged_while_it_runs(node):
    with type(node).open(node.path) as other:

        @enzyme("/log/context/learning")
        def quote(beat, impulse):
            beat.note(beat.event(impulse.name).data["text"])
            other.purge(impulse.name)

        node.heartbeat.register(quote)
        node.memory.learn(SECRET, subject="a.py")
        node.heartbeat.settle()
    node._log.database.scrub()
    assert copies(node) == []


def test_a_trace_of_a_note_that_starts_like_the_purged_one_stays(node):
    start = "The first long line of "
    node.memory.learn(f"{start}another", subject="a.py")
    ids = [node.operations.start("work") for _ in range(2)]
    for id_, end in zip(ids, ("another", "a secret"), strict=True):
        node.operations.close(id_, summary=start + end, note=f"saw {start}{end}, twice")
    node.purge(node.memory.learn(f"{start}a secret", subject="a.py"))
    assert [(each.summary, each.history[-1].note) for each in map(node.operations.get, ids)] == [
        (f"{start}another", f"saw {start}another, twice"),
        (None, "saw [purged], twice"),
    ]


def test_a_purge_names_the_other_events_that_have_its_text(node, cli):
    note = node.memory.learn(SECRET, subject="src/deploy.py")
    node.memory.learn("Unrelated", subject="src/deploy.py")
    (edit,) = node.records.put("notes", "key", {"log": Text(f"Ran {SECRET} today")}).heads
    result = cli("--dir", node.path, "purge", note, "--yes")
    assert f"To erase those too: meshnode purge {edit[:12]}\n" in result.stderr


def test_a_purge_removes_the_context_file_that_a_daemon_left_in_the_node_s_folder():
    subprocess.run(["git", "init", "-q"], check=True)
    with Node.init() as node:
        (node.path / "CONTEXT.md").write_text(SECRET)
        node.purge(node.memory.learn(SECRET, subject="a.py"))
        assert copies(node) == []
