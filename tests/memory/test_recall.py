"""What is told at a prompt and at an error, and when nothing is."""

import json
from pathlib import Path

import pytest

from meshnode import InputError, Node
from tests.memory.projects import run_git, start_project
from tests.memory.samples import failed, learning, passed
from tests.support.nodes import exchange

WEBHOOKS = "Stripe delivers webhooks twice, so the handler must be idempotent"
MONEY = "Store amounts as integer cents; floats lose precision in invoices"
TESTS = "Run the migrations before the tests, or the schema is missing"
LOG = "\n".join(f"12:{n // 60}:{n % 60} worker{n} polled shard{n} in {n} ms" for n in range(3000))


def told(hint):
    return [each.sources[0].text for topic in hint.topics for each in topic.relationships]


@pytest.fixture
def memory(node):
    node.memory.learn(WEBHOOKS, subject="billing")
    node.memory.decide(MONEY, subject="src/money.py")
    node.memory.learn(TESTS, subject="tests")
    return node.memory


@pytest.mark.parametrize(
    ("prompt", "note"),
    [
        ("Add a webhook for refunds from Stripe", WEBHOOKS),
        ("why is the invoice amount off by a cent?", MONEY),
        ("add a migration that changes the users schema", TESTS),
        (f"Why was this Stripe webhook handled twice?\n{LOG}", WEBHOOKS),
        (f"{LOG}\nThe invoice amounts are a few cents off.", MONEY),
    ],
    ids=range(5),
)
def test_a_prompt_gets_its_one_note_of_three(memory, prompt, note):
    assert told(memory.recall(prompt)) == [note]


@pytest.mark.parametrize(
    "prompt",
    ["", "thanks, go on", "run the tests", "fix the handler", "???", "\udcff\0", '"a" NOT *', LOG],
    ids=range(8),
)
def test_other_prompts_get_nothing(memory, prompt):
    hint = memory.recall(prompt)
    assert (str(hint), hint.topics) == ("", ())


def test_words_that_are_scattered_over_a_long_prompt_are_no_match(memory):
    lines = LOG.splitlines()[:40]
    lines[5::10] = ["a stripe of colour", "delivers mail", "an idempotent script", "no webhooks"]
    assert told(memory.recall("\n".join(lines))) == []


def test_a_note_is_found_among_thousands_that_share_some_of_its_words(memory):
    words = ("Stripe", "webhooks", "handler")
    memory.ingest([learning(f"{words[n % 3]} part{n} is slow", f"f{n}.py") for n in range(3000)])
    assert told(memory.recall("make the Stripe webhook handler idempotent")) == [WEBHOOKS]


def test_what_is_forgotten_replaced_purged_or_faded_is_not_told(node, clock):
    memory, prompt = node.memory, "Stripe webhooks"
    for remove in (memory.forget, node.purge):
        note = memory.learn(WEBHOOKS, subject="billing")
        assert told(memory.recall(prompt)) == [WEBHOOKS]
        remove(note)
        assert told(memory.recall(prompt)) == []
    old = memory.learn(WEBHOOKS, subject="billing")
    memory.save_note("Stripe webhooks now come once", subject="billing", replaces=old)
    assert told(memory.recall(prompt)) == ["Stripe webhooks now come once"]
    assert told(memory.recall(prompt, at="2099-01-01T00:00:00Z")) == []


def test_a_private_note_is_told_to_its_node_alone(node):
    node.memory.learn(WEBHOOKS, subject="billing", private=True)
    assert "private" in str(node.memory.recall("Stripe webhooks"))
    assert told(node.memory.shared().recall("Stripe webhooks")) == []


def test_a_note_has_the_same_fingerprint_as_on_its_file_and_nothing_is_stored(node, memory):
    memory.decide(f"{MONEY}.", subject="src/money.py")
    before = list(node.export())
    assert memory.recall("invoice amounts in cents").ids == memory.hint("src/money.py").ids
    assert list(node.export()) == before


def test_of_notes_with_one_target_the_one_that_matches_is_told(node):
    for text in (WEBHOOKS, MONEY):
        node.memory.learn(text, subject="billing", target="pitfalls")
    assert told(node.memory.recall("Stripe webhooks")) == [WEBHOOKS]


def test_long_notes_fit_250_tokens(node):
    for number in range(6):
        text = f"ERR_DISK_QUOTA in Stripe webhooks, case {number}: " + "ünd so weiter " * 200
        node.memory.learn(text, subject=f"{'deep/' * 150}{number}.py")
    for ask in (node.memory.recall, node.memory.recall_error):
        assert 0 < len(str(ask("ERR_DISK_QUOTA in Stripe webhooks")).encode()) <= 1000


def test_what_is_no_text_is_refused(memory):
    for ask in (memory.recall, memory.recall_error):
        with pytest.raises(InputError, match="is text, not null"):
            ask(None)


CURES = {
    "ModuleNotFoundError: No module named 'yaml' means the venv is stale; run make venv": [
        'Exit code 1\nTraceback (most recent call last):\n  File "/home/bo/app/run.py", line 3\n'
        "    import yaml\nModuleNotFoundError: No module named 'yaml'",
    ],
    "Connection refused on 5432: start Postgres with docker compose up db": [
        'psycopg2.OperationalError: connection to server at "localhost" (127.0.0.1), port 5432'
        " failed: Connection refused",
    ],
    "On 'database is locked', close the dev server first": [
        f"{LOG}\nE   sqlite3.OperationalError: database is locked\n=== 1 failed in 0.3s ===",
    ],
    "ERR_OSSL_EVP_UNSUPPORTED goes away with Node 16": [
        "Error: error:0308010C:digital envelope routines::unsupported\n  at new Hash (a.js:1:2)\n"
        "  code: 'ERR_OSSL_EVP_UNSUPPORTED'\n}\n\nNode.js v20.1.0\nnpm ERR! code 1",
    ],
    "cannot acquire /home/al/.cache/app/build.lock, held by pid 4411 at 0x7f3a10: delete it": [
        "\x1b[31merror\x1b[0m: cannot acquire C:\\Users\\bo\\build.lock, held by pid 97 at 0x55e0",
    ],
    "If protoc is not found, install protobuf-compiler": [
        "bash: line 1: protoc: command not found"
    ],
    "test_upload_resumes is flaky; run it again": [
        "FAILED tests/test_io.py::test_upload_resumes - assert 3 == 4",
    ],
    "An AssertionError or exit code 1 in a test: permission denied, no such file or directory": [],
    "'address already in use' comes from a leftover server": [
        "OSError: [Errno 98] Address already in use"
    ],
    "Too many open files: raise ulimit -n": ["OSError: [Errno 24] Too many open files: '/a/b.txt'"],
    'relation "users" does not exist: run the migrations': [
        'django.db.utils.ProgrammingError: relation "users" does not exist'
    ],
    "ECONNREFUSED 127.0.0.1:27017 means Mongo is down": ["connect ECONNREFUSED 10.0.0.2:27018"],
    "The yaml files are sorted by key": [],
}
OTHER_ERRORS = [
    "",
    "Exit code 1",
    "AssertionError: assert 1 == 2",
    "bash: ./run.sh: Permission denied",
    "bash: cargo: command not found",
    "No such file or directory",
    "Error: connect ECONNREFUSED 127.0.0.1:3306",
    "TypeError: Cannot read properties of undefined (reading 'length')",
    "ModuleNotFoundError: No module named 'numpy'",
    "redis.exceptions.ConnectionError: Error 111 connecting to localhost:6379. Connection refused.",
    "sqlite3.OperationalError: no such table: users",
    LOG,
]


def test_an_error_gets_a_teammates_cure_and_other_errors_get_nothing(new_mesh):
    a, b = new_mesh("a", "b")
    for cure in CURES:
        a.memory.learn(cure, subject="setup")
    exchange(a, b)
    for cure, errors in CURES.items():
        for error in errors:
            assert told(b.memory.recall_error(error)) == [cure]
            assert told(b.memory.recall_error(error, at="2099-01-01T00:00:00Z")) == [cure]
    assert {
        error: found for error in OTHER_ERRORS if (found := told(b.memory.recall_error(error)))
    } == {}


def test_a_teammates_failure_with_the_same_error_is_told_until_it_passes(new_mesh):
    a, b = new_mesh("a", "b")
    error = "LedgerError: checksum of /home/al/run7/ledger.bin is 3fa9c1d2e4 at 0x7f10, after 12 s"
    ours = "LedgerError: checksum of /Users/bo/ledger.bin is 77b0e1aa90 at 0x55aa, after 340 s"
    a.memory.ingest({"type": "ci.run.failed", "data": failed(error=error)["data"]})
    a.memory.ingest(
        {
            "type": "ci.run.failed",
            "data": failed("b.py", error="assert 1 == 2")["data"] | {"task": "lint"},
        }
    )
    exchange(a, b)
    assert told(b.memory.recall_error(f"Exit code 1\nloading\n{ours}")) == [error]
    assert "(a, just now" in str(b.memory.recall_error(ours))
    for other in ("assert 1 == 2", "LedgerError: /Users/bo/ledger.bin is truncated"):
        assert told(b.memory.recall_error(other)) == []
    a.memory.ingest({"type": "ci.run.passed", "data": passed()["data"]})
    exchange(a, b)
    assert told(b.memory.recall_error(ours)) == []


def test_a_note_comes_with_its_state_and_not_when_its_code_is_gone():
    start_project()
    code = Path("src/cart.py")
    code.write_text("def total(items):\n    return sum(items)\n")
    run_git("commit", "-am", "Add the total")
    with Node.init() as node:
        node.memory.learn("LedgerError: voucher is stale, so reload", subject="src/cart.py::total")
        asks = (node.memory.recall, node.memory.recall_error)
        code.write_text("def total(items):\n    return max(items) + 1\n")
        assert all("changed" in str(ask("LedgerError: voucher is stale")) for ask in asks)
        code.write_text("")
        assert not any(str(ask("LedgerError: voucher is stale")) for ask in asks)


def test_a_failure_is_told_to_other_work_trees_and_not_to_the_one_that_ran_it(tmp_path):
    start_project()
    output = "collected 1 item\nE   LedgerError: voucher 17 is stale\n1 failed in 0.2s"
    with Node.init() as node:
        node.memory.record_run("pytest", passed=False, output=output)
        assert str(node.memory.recall_error(output)) == ""
        run_git("worktree", "add", "-b", "other", str(tmp_path / "other"))
        with Node.open(node.path, work_tree=tmp_path / "other") as other:
            assert "voucher 17" in str(other.memory.recall_error(output.replace("17", "4")))


def test_the_command_shows_what_an_agent_is_told(node, memory, cli):
    memory.learn("On 'database is locked', close the dev server", subject="db")
    recall = ("--dir", node.path, "recall")
    assert cli(*recall, "Stripe", "webhooks").stdout == f"{memory.recall('Stripe webhooks')}\n"
    piped = cli(*recall, "--error", "--json", "-", input=b"\xff\nError: database is locked")
    (topic,) = json.loads(piped.stdout)
    assert (topic["name"], topic["relationships"][0]["state"]) == ("Notes on this error", "current")
    nothing = cli(*recall, "thanks")
    assert (nothing.exit_code, nothing.stdout) == (0, "")
    assert "meshnode search" in nothing.stderr
    assert cli(*recall).exit_code == 2
