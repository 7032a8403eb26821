import json
import sqlite3
from contextlib import closing

import pytest

from tests.memory.samples import commit, failed
from tests.support.nodes import exchange


@pytest.fixture
def run(cli, node):
    return lambda *arguments: cli("--dir", node.path, *arguments)


def test_log_shows_the_newest_first_with_its_author(cli, new_mesh):
    a, b = new_mesh("a", "b")
    shared = b.memory.learn("from b", subject="x.py")
    exchange(a, b)
    a.memory.learn("mine\x1b[2J", subject="x.py", private=True)
    newest, older = cli("--dir", a.path, "log", "-n", 2).stdout.splitlines()
    assert newest.endswith(r"a  context.learning  (private) x.py: mine\x1b[2J")
    assert older.startswith(shared[:12])
    assert older.endswith("b  context.learning  x.py: from b")
    events = json.loads(cli("--dir", a.path, "log", "--json").stdout)
    assert (events[1]["id"], events[-1]["kind"]) == (shared, "team.founded")


def test_an_export_ingested_elsewhere_gives_the_same_occurrences(cli, run, node, new_node):
    node.memory.ingest([failed(error="boom"), *(commit(f"{n}.py", "é.py") for n in range(300))])
    node.memory.learn("a secret", subject="x.py", private=True)
    assert "secret" not in run("export").stdout
    exported, copy = run("export", "--private").stdout, new_node("copy")
    for target, added in ((copy, 302), (node, 0)):
        counts = json.loads(
            cli("--dir", target.path, "ingest", "-", "--json", input=exported).stdout
        )
        assert counts == {"added": added, "duplicates": 302 - added}
    again = cli("--dir", copy.path, "export", "--private").stdout
    assert sorted(again.splitlines()) == sorted(exported.splitlines())
    assert "secret" not in cli("--dir", copy.path, "export").stdout


def test_verify_prints_one_digest_for_equal_logs(cli, new_mesh):
    a, b = new_mesh("a", "b")

    def digests():
        results = [json.loads(cli("--dir", n.path, "verify", "--json").stdout) for n in (a, b)]
        assert all(result["ok"] for result in results)
        return {result["digest"] for result in results}

    a.memory.learn("new", subject="x.py")
    assert len(digests()) == 2
    exchange(a, b)
    assert len(digests()) == 1


def test_verify_prints_a_digest_for_each_projection(run, node):
    before = json.loads(run("verify", "--json").stdout)["digests"]
    node.memory.learn("new", subject="x.py")
    after = json.loads(run("verify", "--json").stdout)
    assert after["digests"] == node.verify().digests
    assert after["digests"]["team"] == before["team"]
    assert after["digests"]["memory"] != before["memory"]
    _, *rows, last = run("verify").stdout.splitlines()
    assert dict(map(str.split, rows)) == after["digests"]
    assert last == f"Digest {after['digest']}"


def test_verify_fails_on_a_changed_payload(run, node):
    node.memory.learn("the truth", subject="x.py")
    with closing(sqlite3.connect(node.path / "log.db")) as db, db:
        db.execute("UPDATE events SET payload = CAST(replace(payload, 'truth', 'fable') AS BLOB)")
    result = run("verify", "--json")
    assert (result.exit_code, json.loads(result.stdout)["ok"]) == (1, False)
    assert "damaged" in result.stderr


def test_config_sets_shows_and_unsets(run):
    assert run("config", "MDNS", "off").stdout == "false\n"
    assert run("config", "peers", "a:1, b").stdout == "a:1,b:7618\n"
    shown = json.loads(run("config", "--json").stdout)
    assert (shown["mdns"], shown["peers"]) == (False, ["a:1", "b:7618"])
    assert run("config", "mdns", "--unset").stdout == "true\n"


def test_config_says_when_a_variable_overrides_what_it_saved(run):
    assert "MESHNODE_LISTEN is set" in run("config", "listen", "127.0.0.1:7000").stderr


def test_purge_shows_the_event_and_asks_first(cli, node):
    note = node.memory.learn("The password is hunter2", subject="x.py")
    for answer in ("", "n\n"):
        declined = cli("--dir", node.path, "purge", note[:12], input=answer)
        assert (declined.exit_code, node.event(note).purged) == (1, False)
        assert "hunter2" in declined.stderr
        assert "pass --yes" in declined.stderr
    assert cli("--dir", node.path, "purge", note[:12], input="y\n").exit_code == 0
    assert node.event(note).purged
    assert "hunter2" not in cli("--dir", node.path, "log").stdout
