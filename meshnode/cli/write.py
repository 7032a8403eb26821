"""The commands that write to the memory."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from meshnode.base.text import count
from meshnode.cli import console
from meshnode.cli.console import (
    NAME,
    advise,
    json_option,
    open_for_writing,
    report,
)

if TYPE_CHECKING:
    from meshnode.memory import Ingested, Marked

_FILE_OR_STDIN = click.Path(allow_dash=True, readable=False)

since_option = click.option(
    "--since",
    metavar="REF",
    help="Blame a failure on the files changed since this git commit. By default, on uncommitted"
    " changes, or else on the last commit.",
)


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=_FILE_OR_STDIN)
@since_option
@click.option("--share", is_flag=True, help="Share the notes from Markdown with the team.")
@json_option
def ingest(files: tuple[str, ...], since: str | None, share: bool, as_json: bool) -> None:
    """Store occurrences, test results or Markdown. FILE may be - for stdin.

    FILE holds a test report (JUnit XML, TRX, NUnit, xUnit.net, TAP, CTRF or `go test -json`), the
    reference MCP memory server's file, or occurrences as JSON or JSON Lines. It may be gzipped, or
    a folder of test reports. If anything is malformed, nothing is stored.

    Each fact in a Markdown file or folder, such as Claude Code's memory, becomes a private note.

    \b
    {"type": "ci.run.failed", "data": {"task": "test", "files": ["src/auth.py"]}}
    """
    console.create_if_personal()
    memory = console.open_any_for_writing().memory
    sources = [sys.stdin.buffer if file == "-" else file for file in files]
    _report_ingested(memory.ingest_files(*sources, since=since, share=share), "occurrence", as_json)


@click.command("import-git")
@click.argument("path", type=click.Path(path_type=Path), required=False)
@json_option
def import_git(path: Path | None, as_json: bool) -> None:
    """Import the git commits that are not yet known, pushed or not.

    PATH is any folder in a repository; the default is the current one.
    """
    memory = open_for_writing().memory
    _report_ingested(memory.import_git(path or memory.work_tree or "."), "git commit", as_json)


def _report_ingested(result: "Ingested", noun: str, as_json: bool) -> None:
    known = f"; {result.duplicates:,} already known" if result.duplicates else ""
    value = {"added": result.added, "duplicates": result.duplicates}
    report(as_json, value, f"Added {count(result.added, noun)}{known}.")
    for notice in notices(result):
        advise(notice)


def notices(result: "Ingested") -> list[str]:
    """What to tell the user about a write: its own notices, and how many secrets were masked."""
    return [*result.notices, *([masked_notice(result.masked)] if result.masked else [])]


def masked_notice(secrets: int) -> str:
    return f"Masked {count(secrets, 'secret')} before storing."


def _mark_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        json_option,
        click.option("--target", type=NAME, help="Only the relationships with this."),
        click.option("--relation", help="Only the relationships of this relation."),
        click.option("--kind", help="Only the entity of this kind."),
        click.argument("name", type=NAME, metavar="NAME|ID"),
    ):
        command = option(command)
    return command


@click.command()
@_mark_options
def pin(as_json: bool, **aim: Any) -> None:
    """Keep a name, or the note with an id, from fading."""
    _report_marked("Pinned", open_for_writing().memory.pin(**aim), as_json)


@click.command()
@_mark_options
def unpin(as_json: bool, **aim: Any) -> None:
    """Let a pinned name or note fade again."""
    _report_marked("Unpinned", open_for_writing().memory.unpin(**aim), as_json)


@click.command()
@_mark_options
@click.option("--factor", default=0.5, show_default=True, help="What to multiply the weight by.")
def weaken(as_json: bool, **aim: Any) -> None:
    """Lower the weight of a name, or of the note with an id."""
    _report_marked("Weakened", open_for_writing().memory.weaken(**aim), as_json)


def _report_marked(verb: str, marked: "Marked", as_json: bool) -> None:
    report(as_json, marked._asdict(), describe_marked(verb, marked))


def describe_marked(verb: str, marked: "Marked") -> str:
    """A sentence on what was marked."""
    parts = [count(marked.entities, "entity", "entities")] if marked.entities else []
    if marked.relationships:
        parts.append(count(marked.relationships, "relationship"))
    if not parts:
        return f"{verb} {count(len(marked.ids), 'event') if marked.ids else 'no relationship'}."
    where = ", on this machine only" if marked.private else ""
    return f"{verb} {' and '.join(parts)}{where}."
