import codecs
import json
from pathlib import Path

import pytest

from meshnode import Node
from meshnode.errors import InputError
from meshnode.memory.importers import markdown_facts
from tests.memory.projects import report, start_project

NOTES = """\
# Lessons

<!-- Keep this short. -->

## Billing

- Invoices are rounded half up, in `src/cart.py`.
- The café's tax rate is 7 %,
  and it changes each January.

Before a release, run:

```sh
# all of them
make check
```

Deploys
-------

Staging is rebuilt every night.
"""
FACTS = {
    ("src/cart.py", "Invoices are rounded half up, in `src/cart.py`."),
    ("Billing", "The café's tax rate is 7 %,\n  and it changes each January."),
    ("Billing", "Before a release, run:\n```sh\n# all of them\nmake check\n```"),
    ("Deploys", "Staging is rebuilt every night."),
}
MEMORY_FILE = """\
---
name: test database
description: "Tests: use a real database"
metadata:
  type: feedback
---
{}

**Why:** a mock once hid a broken migration.
"""


@pytest.fixture
def project():
    start_project()
    with Node.init(name="ann") as node:
        yield node


def ingest(node, text=NOTES, **options):
    Path("NOTES.md").write_bytes(text if isinstance(text, bytes) else text.encode())
    return node.memory.ingest_files("NOTES.md", **options)


def facts(node):
    return {(each.subject, each.text) for each in node.memory.notes()}


def test_each_fact_is_a_private_note_on_the_file_that_it_names_or_on_its_heading(project):
    shared = project.memory.count()
    assert ingest(project).added == 4
    assert facts(project) == FACTS
    assert project.memory.count() == shared
    assert "half up" in str(project.memory.hint("src/cart.py"))


def test_imported_notes_are_not_briefed_as_new(project):
    ingest(project)
    project.memory.learn("Sessions last an hour", subject="src/auth.py")
    assert "Sessions last" in project.briefing()
    assert "Staging" not in project.briefing()


@pytest.mark.parametrize(
    "saved",
    [
        NOTES.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF8 + NOTES.replace("\n", "\r").encode(),
        NOTES.replace("\n", "  \n").replace("é", "e\u0301").rstrip().encode(),
    ],
)
def test_however_it_is_saved_it_has_the_same_facts_and_counts_once(project, saved):
    ingest(project, saved)
    assert facts(project) == FACTS
    assert ingest(project)[:2] == (0, 4)
    assert project.memory.ingest_bytes(saved)[:2] == (0, 4)


def test_an_edited_fact_replaces_its_earlier_version_also_when_it_is_changed_back(project):
    ingest(project)
    edited = NOTES.replace("half up", "half to even").replace("every night", "on Mondays")
    assert ingest(project, edited)[:2] == (2, 2)
    assert len(facts(project)) == 4
    assert "half up" not in str(project.memory.hint("src/cart.py"))
    assert ingest(project).added == 2
    assert facts(project) == FACTS


def test_a_fact_that_left_its_file_is_kept_and_named(project):
    ingest(project)
    (note,) = project.memory.notes("Deploys")
    result = ingest(project, NOTES.replace(note.text, "Rollbacks need two approvals."))
    assert f"meshnode forget {note.id[:8]}" in result.notices[-1]
    assert facts(project) > FACTS


def test_what_was_forgotten_purged_or_replaced_does_not_come_back(project):
    ingest(project)
    first, second, third, _ = project.memory.notes()
    project.memory.forget(first.id)
    project.purge(second.id)
    project.memory.learn("Not so", subject=third.subject, replaces=third.id)
    assert ingest(project).added == 0
    assert len(facts(project)) == 2


def test_sharing_takes_the_place_of_the_private_notes(project, cli):
    ingest(project)
    assert json.loads(cli("ingest", "NOTES.md", "--share", "--json").stdout)["added"] == 4
    assert [each.private for each in project.memory.notes()] == [False] * 4
    assert [ingest(project, share=share).added for share in (True, False)] == [0, 0]


def test_claude_codes_memory_gives_a_note_for_each_file_and_none_for_its_index(project, tmp_path):
    folder = tmp_path / "projects" / "-home-ann-shop" / "memory"
    folder.mkdir(parents=True)
    (folder / "MEMORY.md").write_text("# Memory\n\n- [Test database](db.md) — no mocks\n")
    (tmp_path / "outside.md").write_text("Not in the folder.")
    (folder / "link.md").symlink_to(tmp_path / "outside.md")
    for said in ("Start PostgreSQL first.", "Compose brings it up."):
        (folder / "db.md").write_text(MEMORY_FILE.format(said))
        assert project.memory.ingest_files(folder).added == 1
        (note,) = project.memory.notes()
        assert (note.subject, note.private) == ("test database", True)
        assert note.text.startswith(f"Tests: use a real database\n{said}\n**Why:**")


def test_secrets_are_masked_and_no_folder_is_given_away(project, cli, tmp_path):
    token = "ghp_" + "a1B2" * 9
    (tmp_path / "keys.md").write_text(f"# Bot {token}\n\nThe bot's token is {token}.\n")
    assert project.memory.ingest_files(tmp_path / "keys.md", share=True).masked == 1
    assert project.memory.ingest_files(tmp_path / "keys.md", share=True).added == 0
    exported = cli("export", "--private").stdout
    assert "The bot's token is" in exported
    assert token not in exported
    assert tmp_path.name not in exported


def test_what_is_read_from_the_work_tree_is_not_stored(project):
    Path("CLAUDE.md").write_text("Use tabs.\n")
    result = project.memory.ingest_files("CLAUDE.md")
    assert result.added == 0
    assert "Skipped CLAUDE.md" in result.notices[0]


def test_a_folder_of_reports_keeps_its_markdown_to_itself(project):
    Path("out").mkdir()
    Path("out/summary.md").write_text("One test failed.\n")
    Path("out/junit.xml").write_bytes(report(failed=["test_login"]))
    assert project.memory.ingest_files("out").added
    assert facts(project) == set()


def test_one_unreadable_file_is_named_and_nothing_is_stored(project):
    Path("notes").mkdir()
    Path("notes/a.md").write_text("Fine.\n")
    Path("notes/b.md").write_bytes("Café\n".encode("cp1252"))
    with pytest.raises(InputError, match=r"notes/b\.md: line 1: .* save the file as UTF-8"):
        project.memory.ingest_files("notes")
    assert facts(project) == set()


def test_the_items_of_a_to_do_list_are_no_facts():
    sheet = markdown_facts.read("- [x] buy milk\n- [ ] call\n- Deploys need a tag\n", "a.md", "")
    assert [fact.text for fact in sheet.facts] == ["Deploys need a tag"]
