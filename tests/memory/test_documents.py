import json
from pathlib import Path

import pytest

from meshnode import Node
from meshnode.code import documents
from tests.memory.projects import run_git, start_project

QUEUE = "docs/adr/0002-queue.md"
RECORD = """\
# 2. Queue invoices in PostgreSQL

## Status

{}

## Context

Invoices were lost when a worker crashed.

## Decision

Pending invoices wait in a PostgreSQL table, and not in RabbitMQ.
"""


@pytest.fixture
def memory():
    start_project()
    with Node.init(name="ann") as node:
        yield node.memory


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())


def sources(memory, query):
    return [hit.to_json()["source"] for hit in memory.search(query)]


def test_a_section_is_found_with_its_source_and_never_enters_the_log(memory, cli):
    write(QUEUE, RECORD.format("Accepted"))
    (hit,) = json.loads(cli("search", "rabbitmq", "--json").stdout)
    assert (hit["kind"], hit["source"]) == ("decision record", f"{QUEUE}:11")
    assert cli("search", "crashed").stdout.endswith(f"(decision record, accepted; {QUEUE}:7)\n")
    assert "RabbitMQ" not in cli("export", "--private").stdout
    assert memory.shared(with_work_tree=True).search("rabbitmq") == []


def test_an_edit_and_a_deletion_show_at_once(memory):
    write(QUEUE, RECORD.format("Accepted"))
    run_git("add", "-A")
    assert sources(memory, "rabbitmq")
    write(QUEUE, RECORD.format("Accepted").replace("RabbitMQ", "ActiveMQ"))
    assert (sources(memory, "rabbitmq"), sources(memory, "activemq")) == ([], [f"{QUEUE}:11"])
    Path(QUEUE).unlink()
    assert sources(memory, "activemq") == []


@pytest.mark.parametrize(
    ("name", "is_read"),
    [
        *(
            (name, True)
            for name in (
                *("CLAUDE.md", "api/AGENTS.md", "GEMINI.md", ".cursorrules"),
                *("web/.cursor/rules/ui/forms.mdc", ".claude/rules/tests.md"),
                *(".github/copilot-instructions.md", ".github/instructions/go.instructions.md"),
                *("doc/decisions/0001-x.rst", "api/docs/ADRs/adr-1.adoc"),
            )
        ),
        *(
            (name, False)
            for name in ("README.md", "docs/adr/template.md", "node_modules/x/AGENTS.md")
        ),
    ],
)
def test_which_files_are_documents(memory, name, is_read):
    write(name, "---\nglobs: *.ts\n---\n\nPrefer zebras.\n")
    assert sources(memory, "zebra") == [f"{name}:5"] * is_read


@pytest.mark.parametrize(
    ("text", "status"),
    [
        (RECORD.format("Accepted\n\nSupersedes [1. Rejected mail](0001-mail.md)"), "accepted"),
        (RECORD.format("Accepted (Kafka was rejected)"), "accepted"),
        (RECORD.format("Superceded by [3. Kafka](0003-kafka.md)"), "superseded"),
        (RECORD.format("Accepted, superseded by ADR-3"), "superseded"),
        (RECORD.format("2024-01-05: Accepted"), "accepted"),
        (RECORD.format("Status: Accepted"), "accepted"),
        (RECORD.format("Under review"), "proposed"),
        ('---\nstatus: "rejected"\n---\n# Queue\n\nRabbitMQ.', "rejected"),
        ("---\nstatus: accepted\nsuperseded_by: []\n---\n# Queue\n\nRabbitMQ.", "accepted"),
        ("---\nstatus: accepted\nsuperseded_by: ADR-3\n---\n# Queue\n\nRabbitMQ.", "superseded"),
        ("# Queue\n\n* **Status:** Deprecated\n\nRabbitMQ.", "deprecated"),
        ("# Queue\n\n| Field | Value |\n|-|-|\n| Status | Rejected |\n\nRabbitMQ.", "rejected"),
        ("Queue\n=====\n\nStatus\n------\n\nRejected\n\nWhy\n---\n\nRabbitMQ.", "rejected"),
        ("# Queue\n\nRabbitMQ was rejected.", ""),
    ],
)
def test_a_records_status_is_shown_however_it_is_stated(memory, text, status):
    write(QUEUE, text)
    assert [hit.standing for hit in memory.search("rabbitmq")] == [status]


@pytest.mark.parametrize(("newer", "older"), [("Accepted", "superseded"), ("Proposed", "accepted")])
def test_a_record_is_superseded_by_an_accepted_one_that_says_so(memory, newer, older):
    write(QUEUE, RECORD.format("Accepted"))
    write("docs/adr/0003-kafka.md", f"# Kafka\n\nStatus: {newer}\n\nSupersedes ADR-0002\n")
    assert [hit.standing for hit in memory.search("rabbitmq")] == [older]


def test_no_link_leads_out_of_the_tree_and_one_inside_counts_once(memory, tmp_path):
    write(tmp_path / "away/0001-x.md", "Prefer zebras.")
    Path("GEMINI.md").symlink_to(tmp_path / "away/0001-x.md")
    Path("adr").symlink_to(tmp_path / "away")
    write("AGENTS.md", "Prefer okapis.")
    Path("CLAUDE.md").symlink_to("AGENTS.md")
    assert (sources(memory, "zebras"), sources(memory, "okapis")) == ([], ["AGENTS.md:1"])


def test_size_and_count_are_bounded_and_the_newest_records_stay(memory, monkeypatch):
    monkeypatch.setattr(documents, "MAX_DOCUMENTS", 2)
    for number in (8, 9, 10):
        write(f"adr/{number}-x.md", f"Zebra {number}.")
    write("AGENTS.md", "Okapi.\n\n" + "filler " * documents.MAX_DOCUMENT_BYTES + "\n\nQuagga.")
    assert sorted(sources(memory, "zebra")) == ["adr/10-x.md:1", "adr/9-x.md:1"]
    assert (sources(memory, "okapi"), sources(memory, "quagga")) == (["AGENTS.md:1"], [])


def test_other_encodings_are_read_and_secrets_masked(memory):
    token = "ghp_" + "a1B2" * 9
    write("AGENTS.md", f"# Bots\r\n\r\n## Café\r\n\r\nZebra uses {token}\r\n".encode("utf-16"))
    write("CLAUDE.md", "Okapi à la carte".encode("cp1252"))
    (hit,) = memory.search("cafe zebra")
    assert (hit.to_json()["source"], token in hit.text) == ("AGENTS.md:3", False)
    assert sources(memory, "okapi") == ["CLAUDE.md:1"]


def test_passages_and_notes_are_ranked_together(memory):
    write(QUEUE, RECORD.format("Accepted"))
    memory.learn("RabbitMQ drops heartbeats", subject="queues")
    assert sources(memory, "rabbitmq heartbeats") == [None, f"{QUEUE}:11"]
    assert sources(memory, "rabbitmq table") == [f"{QUEUE}:11", None]


PROMPT = "Move the pending invoices to RabbitMQ"


def test_an_accepted_record_reaches_a_prompt_that_it_bears_on_and_no_other(memory):
    write(QUEUE, RECORD.format("Accepted"))
    told = memory.recall(PROMPT)
    assert f'and not in RabbitMQ." ({QUEUE}:11)' in str(told)
    assert memory.recall("Why were invoices lost when the worker crashed?").ids == told.ids
    for other in ("Fix the typo in the README", "thanks", "Make a decision on the status table"):
        assert str(memory.recall(other)) == ""


@pytest.mark.parametrize("status", ["Proposed", "Rejected", "Superseded by ADR-3"])
def test_a_record_that_is_not_in_force_reaches_no_prompt(memory, status):
    write(QUEUE, RECORD.format(status))
    assert str(memory.recall(PROMPT)) == ""


def test_an_agent_is_not_told_what_it_loads_by_itself(memory):
    write(QUEUE, RECORD.format("Accepted"))
    write("CLAUDE.md", f"Pending invoices never go to RabbitMQ: see @{QUEUE}.\n")
    assert (str(memory.recall(PROMPT)), str(memory.briefing())) == ("", "")
    assert len(sources(memory, "rabbitmq")) == 2


def test_the_start_of_a_word_finds_a_passage(memory):
    write(QUEUE, RECORD.format("Accepted"))
    assert sources(memory, "rabbit") == [f"{QUEUE}:11"]
