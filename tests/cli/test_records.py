import json

import pytest

from tests.support.processes import converge, stop


@pytest.fixture
def record(cli, node):
    return lambda *arguments: cli("--dir", node.path, "record", *arguments)


def fields(result):
    return json.loads(result.stdout)["fields"]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[("3", 3), ("true", True), ('{"a": [1]}', {"a": [1]}), ('"3"', "3"), ("null", None)],
        *[(text, text) for text in ("ops", "", "a=b", "1.10", "007", "1e5", "NaN", "[draft")],
    ],
)
def test_a_value_is_json_if_it_reads_as_json(record, text, value):
    assert fields(record("put", "notes/one", f"x={text}", "--json")) == {"x": value}


def test_put_edits_every_back_end_in_one_transaction(record):
    record("put", "notes/one", "x=1", "gone=1", "n+=5", "--text", "t=ship", "--add", "s=a")
    options = ["--unset", "x", "--unset", "gone", "--append", "t= it", "--discard", "s=a"]
    done = record("put", "notes/one", "x+=1", "n-=2", "--add", "s=b", *options, "--json")
    assert fields(done) == {"n": 3, "s": ["b"], "t": "ship it", "x": 1}
    refused = record("put", "notes/one", "--add", "s=c", "--add", "n=c")
    assert (refused.exit_code, refused.stderr.count("\n")) == (1, 1)
    assert record("get", "notes/one", "--field", "s").stdout == '["b"]\n'


def test_list_filters_and_history_reads_back(record):
    for key, size in ("a", 1), ("b", 2), ("b", 3):
        record("put", f"tasks/{key}", f"size={size}")
    assert record("list", "tasks", "--where", "size>=2").stdout == "b  size=3\n"
    assert json.loads(record("list", "--json").stdout) == {"tasks": 2}
    newest, oldest = record("history", "tasks/b").stdout.splitlines()
    assert newest.endswith("Z a  size=3")
    assert fields(record("get", "tasks/b", "--at", oldest.split()[1], "--json")) == {"size": 2}


def test_a_put_from_an_earlier_read_merges_with_what_came_since(record):
    first = record("put", "notes/one", "--text", "t=Ship on Friday", "--json")
    (head,) = json.loads(first.stdout)["heads"]
    record("put", "notes/one", "t=Ship on Monday")
    merged = record("put", "notes/one", "t=Ship v2 on Friday", "--base", head, "--json")
    assert fields(merged) == {"t": "Ship v2 on Monday"}
    assert record("put", "notes/one", "n+=1", "n+=1", "--base", head).exit_code == 2


@pytest.mark.parametrize(
    ("timeout", "status"), [("0", 0), (".01", 0), ("0.01s", 0), ("-1", 2), ("nan", 2)]
)
def test_a_timeout_is_a_duration_or_a_number_of_seconds(record, timeout, status):
    assert record("watch", "notes", "--timeout", timeout).exit_code == status


def test_a_missing_record_fails_and_a_malformed_argument_is_wrong_usage(record):
    record("put", "notes/one")
    assert record("delete", "notes/one").exit_code == 0
    assert [record(verb, "notes/one").exit_code for verb in ("get", "delete")] == [1, 1]
    assert record("get", "notes").exit_code == record("put", "notes/one", "x").exit_code == 2


def test_a_value_cannot_drive_a_terminal(record):
    record("put", "notes/one", "x=\x1b[2J\x9b\u202e")
    for arguments in (["get"], ["get", "--field", "x"], ["history"]):
        assert record(*arguments, "notes/one").stdout.replace("\n", "").isprintable()


@pytest.mark.slow
def test_two_real_nodes_edit_one_record_while_apart_and_both_show_all_of_it(
    new_mesh, processes, cli
):
    laptop, server = new_mesh("laptop", "server")

    def put(node, *arguments):
        assert cli("--dir", node.path, "record", "put", "notes/deploy", *arguments).exit_code == 0

    processes.up(server)
    laptop.network.add_peer(server.status().listen)
    daemon = processes.up(laptop)
    watcher = processes.start(server.path, "record", "watch", "notes", "--json")
    assert "Watching" in watcher.stderr.readline()
    put(laptop, "owner=nobody", "runs+=1", "--text", "plan=Ship on Friday.")
    assert json.loads(watcher.stdout.readline())["fields"]["owner"] == "nobody"
    stop(daemon)
    put(laptop, "owner=dev", "branch=main", "runs+=2", "plan=Ship the API on Friday.")
    put(server, "owner=ops", "region=eu", "runs+=3", "plan=Ship on Monday.")
    processes.up(laptop)
    converge(laptop, server)
    for node in (laptop, server):
        assert cli("--dir", node.path, "record", "get", "notes/deploy").stdout.splitlines() == [
            "notes/deploy",
            '  branch  "main"',
            '  owner   "ops"',
            '          "dev" (conflict)',
            '  plan    "Ship the API on Monday." (text)',
            '  region  "eu"',
            "  runs    6 (counter)",
        ]
