import json

import pytest

from meshnode.errors import InputError
from meshnode.log.events import decode_payload, new_event
from meshnode.memory import Ingested
from meshnode.memory.names import no_root
from meshnode.memory.occurrences import canonical_data, to_event
from meshnode.memory.vocabulary import OccurrenceType
from tests.memory.samples import START, commit, failed, learning, occurrence, weights
from tests.support.nodes import exchange


@pytest.mark.parametrize(
    ("type_", "data", "expected", "is_shared"),
    [
        (
            "vcs.commit",
            {"message": "Fix it", "files": ["b.py", "a.py"]},
            ("often_changes_with", "b.py", "file", 0.5, ["Fix it"]),
            True,
        ),
        (
            "ci.run.failed",
            {"task": "test", "files": ["a.py"], "error": "boom"},
            ("breaks", "test", "module", 0.7, ["boom"]),
            True,
        ),
        (
            "context.learning",
            {"subject": "a.py", "text": "Keep it small"},
            ("learned", "Keep it small", "concept", 0.8, ["Keep it small"]),
            True,
        ),
        (
            "context.learning",
            {"subject": "a.py", "text": "Imports it", "relation": "depends_on", "target": "x/b.py"},
            ("depends_on", "x/b.py", "file", 0.8, ["Imports it"]),
            True,
        ),
        (
            "context.decision",
            {"subject": "a.py", "text": "No state", "target": "JWT"},
            ("decided", "JWT", "decision", 0.9, ["No state"]),
            True,
        ),
        (
            "agent.approach_abandoned",
            {"subject": "a.py", "approach": "A global lock", "reason": "Too slow"},
            ("tried_failed", "A global lock", "pattern", 0.7, ["Too slow"]),
            True,
        ),
        (
            "agent.tool_error",
            {"tool": "mypy", "error": "No stubs", "files": ["a.py"]},
            ("caused_by", "No stubs", "error", 0.5, ["mypy: No stubs"]),
            False,
        ),
        (
            "agent.summary",
            {"summary": "Split the parser", "files": ["a.py"]},
            ("learned", "Split the parser", "concept", 0.6, ["Split the parser"]),
            True,
        ),
    ],
)
def test_each_type_makes_its_relationship(node, type_, data, expected, is_shared):
    node.memory.ingest([occurrence(type_, **data)])
    context = node.memory.context("a.py", at=START)
    (it,) = context.relationships
    assert (it.relation, it.target, it.target_kind, it.weight, it.evidence) == expected
    assert (it.source, context.kind, context.relevance) == ("a.py", "file", it.weight)
    assert node.memory.count() == is_shared


@pytest.mark.parametrize(("type_", "relevance"), [("file_edit", 0.4), ("file_read", 0.1)])
def test_edits_and_reads_raise_a_files_relevance_on_this_machine_only(node, type_, relevance):
    heads, digest = node.heads(), node.verify().digest
    node.memory.ingest([occurrence(f"agent.{type_}", file="a.py")])
    assert node.memory.context("a.py", at=START).relevance == relevance
    assert (node.heads(), node.verify().digest) == (heads, digest)


@pytest.mark.parametrize(("size", "pairs"), [(20, 19), (21, 0)])
def test_only_commits_of_up_to_twenty_files_pair_them(node, size, pairs):
    node.memory.ingest([commit(*(f"{number}.py" for number in range(size)))])
    context = node.memory.context("0.py", at=START)
    assert (context.relevance, len(context.relationships)) == (0.5, pairs)


def test_other_spellings_of_an_occurrence_are_duplicates(node):
    node.memory.ingest([commit("src/café.py", "b.py")])
    respelled = {
        "Type": " VCS.Commit",
        "at": "2026-03-01T01:00:00+01:00",
        "data": {
            "Files": ["./b.py", "src\\cafe\u0301.py", "x/../b.py"],
            "message": "change\r\n",
            "sha": None,
            "renames": [],
        },
    }
    assert node.memory.ingest([respelled, respelled]) == Ingested(added=0, duplicates=2)


def test_a_sha_and_unknown_fields_stay_in_the_payload():
    data = {"message": "", "files": ["a.py"], "sha": "abc123", "branch": {"name": "main"}}
    assert json.loads(to_event({"type": "vcs.commit", "data": data}, 0).payload) == data


@pytest.mark.parametrize(
    "subject", ["./configure", "./ a /", "docs/", "a  b", "/x/../y", "..", "é"]
)
def test_canonical_data_passes_through_unchanged(subject):
    data = decode_payload(to_event(learning("x", subject, target=subject), 0).payload)
    assert canonical_data(OccurrenceType.LEARNING, data, no_root) == data


@pytest.mark.parametrize(
    ("subject", "kind"),
    [
        ("src/auth.py", "file"),
        (".gitignore", "file"),
        ("Makefile", "file"),
        ("./configure", "file"),
        ("docs/my notes.md", "file"),
        ("authentication", "concept"),
        ("read/write splitting", "concept"),
        ("https://example.com/a.html", "concept"),
        ("v1.2", "concept"),
    ],
)
def test_a_subject_that_looks_like_a_path_is_a_file(node, subject, kind):
    node.memory.learn("x", subject=subject)
    assert node.memory.context(subject, kind=kind).is_known


def test_errors_fold_case_and_show_one_spelling_in_any_order(new_node):
    errors = [
        occurrence("agent.tool_error", tool="sh", error=error, files=["a.py"])
        for error in ("not FOUND", "Not found")
    ]
    for name, order in (("a", errors), ("b", errors[::-1])):
        node = new_node(name)
        for error in order:
            node.memory.ingest(error)
        assert weights(node, "NOT FOUND", at=START) == {"Not found": 0.5}


def test_long_notes_that_start_alike_stay_apart(node):
    texts = ["word " * 500 + end for end in ("one", "two")]
    for text in texts:
        node.memory.learn(text, subject="a.py")
    relationships = node.memory.context("a.py", all=True).relationships
    assert sorted(each.evidence[0] for each in relationships) == texts
    assert node.memory.context(texts[0]).is_known


def test_undated_occurrences_count_in_the_order_given(node):
    data = {"task": "test", "files": ["a.py"]}
    types = ["ci.run.failed", "ci.run.passed", "ci.run.passed"]
    node.memory.ingest([{"type": type_, "data": data} for type_ in types])
    assert weights(node, at=START.replace(year=2000)) == {"test": 0.175}


def test_an_occurrence_flagged_private_is_not_shared(node):
    node.memory.ingest([learning("mine") | {"private": True}])
    assert (node.memory.count(), list(weights(node, at=START))) == (0, ["mine"])


def nested(levels):
    value = []
    for _ in range(levels):
        value = [value]
    return value


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (7, "expected an object"),
        ({"data": {}}, "type is missing"),
        ({"type": "vcs.push", "data": {}}, "type: 'vcs.push' is not one of vcs.commit"),
        ({"type": "vcs.commit", "data": []}, "data: expected an object"),
        (failed() | {"at": "soon"}, "at: 'soon'"),
        ({"type": "vcs.commit", "timestamp": "2026-03-01", "data": {}}, "'timestamp'"),
        (occurrence("ci.run.failed", task="t", file=["a"]), "data.files is missing; is 'file'"),
        (occurrence("ci.run.failed", task="t", files="a.py"), "data.files: expected a list"),
        (commit("a.py", 3), "data.files: at index 1, expected text"),
        (commit(" "), "data.files: .* empty"),
        (commit("x" * 1025), "data.files: .* 1,024 characters"),
        (commit(*map(str, range(10_001))), "data.files: .* limit of 10,000"),
        (failed(confidence=1.5), "data.confidence"),
        (failed(confidence=float("nan")), "data.confidence"),
        (failed(confidence=True), "data.confidence"),
        (failed(extra=nested(40)), "data: .* nested more than 32"),
        (failed(extra=nested(5000)), "data: .* nested more than 32"),
        (failed(extra=object()), "data: .* JSON"),
        (learning(""), "data.text"),
        (learning("\ud800"), "data.text: .* Unicode"),
        (learning("x" * (1 << 20)), "data: .* limit is 1,048,576"),
        (learning("x", relation="likes"), "data.relation: 'likes' is not one of"),
        (learning("x", subject_kind="thing"), "data.subject_kind"),
        (occurrence("vcs.commit", message="", files=[], renames=["ab"]), "data.renames"),
    ],
)
def test_a_malformed_occurrence_is_named_and_nothing_is_stored(node, bad, message):
    with pytest.raises(InputError, match=f"^index 1: .*{message}"):
        node.memory.ingest([failed(), bad])
    assert node.memory.count() == 0


@pytest.mark.parametrize(
    ("kind", "payload"),
    [
        ("ci.run.failed", b"not json"),
        ("ci.run.failed", b'{"task":"t","files":[{}]}'),
        ("context.learning", b'{"subject":"a.py","text":"x","relation":[1]}'),
        ("agent.file_read", b'{"file":"a.py"}'),
        ("memory.pin", b'{"entities":["a.py"],"edges":[]}'),
        ("memory.weaken", b'{"entities":[],"edges":[],"factor":9}'),
        ("memory.forget", b'{"entities":[],"edges":[],"through":1e30}'),
    ],
)
def test_a_peers_invalid_payload_is_skipped_alike_everywhere(new_mesh, kind, payload):
    a, b = new_mesh("a", "b")
    a._log.append([new_event(kind, 0, payload)])
    a.memory.learn("after", subject="a.py")
    exchange(a, b)
    with b._log.reading() as db:
        assert db.execute("SELECT projection FROM skipped").fetchall() == [("memory",)]
    assert (b.memory.count(), list(weights(b))) == (1, ["after"])
    assert a.verify().digest == b.verify().digest
