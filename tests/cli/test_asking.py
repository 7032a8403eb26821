import json

import pytest

from tests.memory.samples import START, commit, failed

AT = ("--at", "2026-03-01")


@pytest.fixture
def run(cli, node):
    node.memory.ingest([failed(error="boom"), commit("a.py", "b.py")])
    return lambda *arguments: cli("--dir", node.path, *arguments)


def test_context_prints_the_same_text_as_python(run, node):
    assert run("context", "a.py", *AT).stdout == f"{node.memory.context('a.py', at=START)}\n"


def test_context_as_json_has_weights_and_evidence(run):
    context = json.loads(run("context", "a.py", *AT, "--json").stdout)
    assert (context["name"], context["kind"], context["truncated"]) == ("a.py", "file", False)
    expected = {"source": "a.py", "relation": "breaks", "target": "test", "weight": 0.7}
    expected |= {"observations": 1, "evidence": ["boom"]}
    assert expected.items() <= context["relationships"][0].items()


def test_a_budget_cuts_the_json_too_and_says_so(run):
    context = json.loads(run("context", "a.py", *AT, "--budget", 34, "--json").stdout)
    assert (len(context["relationships"]), context["truncated"]) == (1, True)


def test_all_shows_what_has_faded(run):
    assert "boom" not in run("context", "a.py", "--at", "2040-01-01").stdout
    assert "boom" in run("context", "a.py", "--at", "2040-01-01", "--all").stdout


def test_an_unknown_name_is_not_a_failure(run):
    result = run("context", "nothing")
    assert (result.exit_code, result.stdout) == (0, "Nothing is known about nothing.\n")


def test_related_prints_one_file_a_line(run):
    assert run("related", "a.py").stdout == "b.py\n"
    assert json.loads(run("related", "nothing.py", "--json").stdout) == []


def test_locate_prints_each_file_with_its_reasons_and_commits(run, node):
    node.memory.ingest([commit("c.py", "d.py", message="Bound the \x1b[2Jcache")])
    lines = run("locate", "bound", "it", "--file", "c.py", "-n", "1").stdout.splitlines()
    assert lines[0] == "d.py: changed by 1 similar commit; goes with c.py"
    assert lines[1].startswith('  2026-03-01 "Bound the ')
    assert "\x1b" not in lines[1]
    expected = [each.to_json() for each in node.memory.locations("bound")]
    assert json.loads(run("locate", "bound", "--json").stdout) == expected
    assert (run("locate", "zebra").stdout, run("locate").exit_code) == ("", 2)


def test_graph_prints_each_format(run):
    assert run("graph", *AT).stdout.startswith("digraph memory {")
    assert '-->|"breaks 0.70"|' in run("graph", *AT, "--format", "mermaid").stdout
    drawing = json.loads(run("graph", "test", *AT, "--format", "json").stdout)
    assert [entity["name"] for entity in drawing["entities"]] == ["a.py", "test"]
