import json
import os

import pytest

from meshnode.base import git
from tests.memory.projects import start_project
from tests.memory.samples import day, failed, learning, weights


@pytest.fixture
def run(cli, node):
    return lambda *arguments, **options: cli("--dir", node.path, *arguments, **options)


def test_ingest_reads_a_file_or_stdin_and_counts_duplicates(run, tmp_path):
    (tmp_path / "one.json").write_text(json.dumps(failed(), indent=2), encoding="utf-16")
    assert run("ingest", tmp_path / "one.json").stdout == "Added 1 occurrence.\n"
    result = run("ingest", "-", "--json", input=json.dumps([failed(), learning("x")]))
    assert json.loads(result.stdout) == {"added": 1, "duplicates": 1}


def test_a_malformed_line_fails_with_one_line_and_stores_nothing(run, node):
    result = run("ingest", "-", input=f"{json.dumps(failed())}\n{json.dumps(learning(7))}\n")
    (line,) = result.stderr.splitlines()
    assert "line 2: data.text" in line
    assert (result.exit_code, result.stdout, node.memory.count()) == (1, "", 0)


def test_a_missing_file_fails_with_one_line(run):
    result = run("ingest", "missing.jsonl")
    (line,) = result.stderr.splitlines()
    assert "missing.jsonl" in line
    assert result.exit_code == 1


def test_import_git_reports_the_commits_that_it_added(run, tmp_path):
    git.run(tmp_path, "init", "project")
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.com")
    git.run(tmp_path / "project", *identity, "commit", "--allow-empty", "-m", "Start")
    result = run("import-git", tmp_path / "project", "--json")
    assert json.loads(result.stdout) == {"added": 1, "duplicates": 0}


def test_learn_and_decide_print_the_id_of_their_event(run, node):
    learned = run(
        "learn", "Flaky", "--subject=a.py", "--relation=Breaks", "--target=test", "--json"
    )
    decided = run("decide", "JWT", "--subject", "a.py")
    caution, decision = node.memory.context("a.py").relationships
    assert json.loads(learned.stdout)["id"] == caution.sources[0].id
    assert decided.stdout == decision.sources[0].id[:12] + "\n"


def test_a_private_note_makes_no_commit(run, node):
    heads = node.heads()
    run("learn", "Mine", "--subject", "a.py", "--private")
    assert (node.heads(), list(weights(node))) == (heads, ["Mine"])


def test_the_printed_id_serves_to_pin_weaken_unpin_and_forget(run, node):
    note = run("learn", "Note", "--subject", "a.py").stdout.strip()
    assert run("pin", note).stdout == "Pinned 1 relationship.\n"
    run("weaken", note, "--factor", "0.25")
    assert weights(node, at=day(9000)) == {"Note": 0.2}
    run("unpin", note)
    assert weights(node, at=day(9000)) == {}
    assert json.loads(run("forget", note, "--json").stdout)["relationships"] == 1
    assert weights(node, all=True) == {}


def test_marking_an_unknown_name_fails(run):
    result = run("forget", "nothing.py")
    assert result.exit_code == 1
    assert "nothing.py" in result.stderr


def test_paths_may_be_relative_to_the_current_folder(run, node):
    start_project()
    os.chdir("src")
    run("learn", "Needs it", "--subject=auth.py", "--relation=depends_on", "--target=../pom.xml")
    assert list(weights(node, "src/auth.py")) == ["pom.xml"]
    assert run("forget", "./auth.py", "--target=../pom.xml").exit_code == 0
    assert weights(node, "src/auth.py") == {}
