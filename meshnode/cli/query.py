"""The commands that ask the memory."""

import sys
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import click

from meshnode.base.encodings import decode_text
from meshnode.base.text import one_line
from meshnode.cli import console, quick
from meshnode.cli.console import NAME, advise, json_option, open_any_node, open_node, report
from meshnode.local import places
from meshnode.local.folder import Folder
from meshnode.memory.api import GRAPH_LIMIT

_MAX_TASK_BYTES = 1 << 24
if TYPE_CHECKING:
    from meshnode.memory import Hit

_POSITIVE = click.IntRange(min=1)
_FORMAT = click.Choice(["dot", "mermaid", "json"], case_sensitive=False)

_kind_option = click.option(
    "--kind", help="file, module, pattern, decision, error or concept; by default, any."
)
_depth_option = click.option(
    "--depth", type=click.IntRange(min=0), default=1, help="How many relationships away to look."
)
_at_option = click.option("--at", metavar="TIME", help="Weigh as of this time instead of now.")


@click.command()
@click.argument("name", type=NAME)
@_kind_option
@_depth_option
@click.option("--budget", type=_POSITIVE, metavar="TOKENS", help="At most this; by default, 2000.")
@_at_option
@click.option("--all", is_flag=True, help="Add what is faded, gone or replaced; no budget.")
@json_option
def context(as_json: bool, **question: Any) -> None:
    """Show what the team knows about a file, a module or a concept."""
    answer = open_any_node().memory.context(**question)
    report(as_json, answer.to_json(), str(answer))


@click.command()
@click.argument("files", type=NAME, nargs=-1, required=True, metavar="FILE...")
@_at_option
@json_option
def hint(files: tuple[str, ...], at: str | None, as_json: bool) -> None:
    """Show in a few lines what to know before editing files."""
    from meshnode.node import hints

    groups = places.by_place(console.given_names(), console.chosen_folder())
    topics: list[dict[str, object]] = []
    texts = []
    for place, names in groups.items():
        node = open_any_node(place)
        answer = node.memory.hint(*names, at=at)
        topics += answer.to_json() if at else hints.as_json(node, answer)
        texts.append(str(answer) if at else hints.as_text(node, answer, names))
    report(as_json, topics, "\n\n".join(filter(None, texts)))


@click.command()
@click.option("--short", is_flag=True, help="What a subagent is told.")
@json_option
def briefing(short: bool, as_json: bool) -> None:
    """Print what an agent is told when it starts."""
    from meshnode.memory.query.budgets import PREFACE
    from meshnode.node.briefing import without_node

    if personal := console.personal_alone():
        body, news = without_node(personal, short)
    else:
        body, news = open_node().briefed(short)
    text = body and f"{PREFACE}\n\n{body}"
    report(as_json, {"text": text, "topics": news.to_json()}, text)
    if not text and not as_json:
        advise("There is no unread mail, and no caution, decision or new note.")


@click.command()
@click.argument("text", nargs=-1, metavar="TEXT")
@click.option("--file", "-f", "files", type=NAME, multiple=True, help="A file already touched.")
@click.option("--limit", "-n", type=_POSITIVE, default=10, help="How many files to list.")
@click.option("--at", metavar="TIME", help="Use only what was known at this time.")
@json_option
def locate(
    text: tuple[str, ...], files: tuple[str, ...], limit: int, at: str | None, as_json: bool
) -> None:
    """List the files that a task will most likely touch, and why.

    TEXT says what is to be done; - reads it from stdin.
    """
    if not (text or files):
        raise click.UsageError("give the task in a few words, or a --file")
    task = decode_text(sys.stdin.buffer.read(_MAX_TASK_BYTES)) if text == ("-",) else " ".join(text)
    found = open_any_node().memory.locations(task, files, limit, at)
    report(as_json, [each.to_json() for each in found], "\n".join(map(str, found)))
    if not found and not as_json:
        advise("No commit, note or path is like that; try other words, or `meshnode import-git`.")


@click.command()
@click.argument("text", nargs=-1, required=True, metavar="TEXT")
@click.option("--error", "is_error", is_flag=True, help="TEXT is an error, or a command's output.")
@_at_option
@json_option
def recall(text: tuple[str, ...], is_error: bool, at: str | None, as_json: bool) -> None:
    """Show what an agent is told at a prompt, or at an error.

    - reads TEXT from stdin. Nothing is stored.
    """
    from meshnode.memory.query.hints import Hint
    from meshnode.node.api import Node
    from meshnode.node.personal import PersonalNotes

    given = sys.stdin.buffer.read().decode(errors="replace") if text == ("-",) else " ".join(text)
    ask = methodcaller("recall_error" if is_error else "recall", given, at=at)
    if personal := console.personal_alone():
        answer = personal.added_to(Hint((), 0), ask)
    else:
        node = open_any_node()
        answer = ask(node.memory)
        if isinstance(node, Node) and (folder := Folder(node.path).personal_beside()):
            answer = PersonalNotes(folder).added_to(answer, ask)
    report(as_json, answer.to_json(), str(answer))
    if not answer.topics and not as_json:
        advise("Nothing bears on that closely enough to be told; `meshnode search` looks wider.")


@click.command()
@click.argument("name", type=NAME)
@click.option("--limit", "-n", type=_POSITIVE, default=10, help="How many files to list.")
@_at_option
@json_option
def related(name: str, limit: int, at: str | None, as_json: bool) -> None:
    """List the files most likely to change with a file, best first."""
    files = open_any_node().memory.related(name, limit, at)
    report(as_json, files, "\n".join(map(one_line, files)))
    if not files and not as_json:
        advise(f"No file is known to change with {one_line(name)}; try `meshnode import-git`.")


@click.command()
@click.argument("name", type=NAME, required=False)
@click.option("--format", "format_", type=_FORMAT, default="dot", show_default=True)
@_kind_option
@_depth_option
@_at_option
@click.option("--all", is_flag=True, help="Add what is faded, gone or replaced.")
@click.option(
    "--limit",
    "-n",
    type=_POSITIVE,
    default=GRAPH_LIMIT,
    show_default=True,
    help="How many relationships to draw at most.",
)
@json_option
def graph(format_: str, as_json: bool, **question: Any) -> None:
    """Print the knowledge graph, or the part around NAME. Private notes are in it."""
    drawing = open_node().memory.graph(**question)
    if as_json or format_ == "json":
        report(True, drawing.to_json(), "")
    else:
        click.echo(drawing.to_dot() if format_ == "dot" else drawing.to_mermaid())
    if drawing.is_truncated:
        advise("This is only a part of the graph; give a NAME, or a higher --limit.")


@click.command()
@click.argument("agent", metavar="claude|gemini|git")
def hook(agent: str) -> None:
    """Answer an agent's hook, as `setup` arranges. It always exits 0."""
    quick.hook([agent], console.chosen_folder())


@click.command()
@click.argument("query", nargs=-1)
@click.option("--limit", "-n", type=_POSITIVE, default=10, help="How many hits to list.")
@click.option(
    "--semantic",
    type=click.Choice(["on", "off"], case_sensitive=False),
    help="Whether this node searches by meaning too, from now on. `on` needs the `semantic` extra,"
    " and downloads a model of 24 MB from huggingface.co.",
)
@click.option("--model", metavar="FOLDER", help="With `--semantic on`: use this copy of the model.")
@json_option
def search(
    query: tuple[str, ...], limit: int, semantic: str | None, model: str | None, as_json: bool
) -> None:
    """Find notes, decisions, errors, commits, names and documents.

    Punctuation has no special meaning. Put `--` before a query that starts with a dash.
    """
    if model is not None and semantic != "on":
        raise click.UsageError("--model goes with --semantic on.")
    if semantic == "on":
        open_node().memory.enable_semantic(model, _show_progress)
    elif semantic == "off":
        open_node().memory.disable_semantic()
    elif not query:
        raise click.UsageError("Missing argument 'QUERY...'.")
    if not query:
        report(as_json, {"semantic": semantic == "on"}, f"Search by meaning is {semantic}.")
        return
    hits = _search(" ".join(query), limit)
    report(as_json, [hit.to_json() for hit in hits], "\n".join(map(str, hits)))
    if not hits and not as_json:
        advise("Nothing matches; try other words.")


def _search(query: str, limit: int) -> "list[Hit]":
    from meshnode.node.api import Node
    from meshnode.node.personal import NO_NODE

    if personal := console.personal_alone():
        advise(NO_NODE)
        return personal.mixed_in([], query, limit)
    node = open_any_node()
    return (node if isinstance(node, Node) else node.memory).search(query, limit=limit)


def _show_progress(done: int, total: int) -> None:
    if sys.stderr.isatty():
        click.echo(f"\rEmbedded {done:,} of {total:,} texts", err=True, nl=done == total)
