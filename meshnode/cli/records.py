"""`meshnode record`: documents that any node edits."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import click

from meshnode.base.text import describe, one_line, printable
from meshnode.cli import console
from meshnode.cli.console import SECONDS, Parsed, advise, json_option, open_any_node, report, table
from meshnode.errors import InputError, NotFoundError
from meshnode.records import Add, Discard, Increment, Record, Revision, Splice, Text, Unset
from meshnode.records.history_graph import draw
from meshnode.records.names import Name
from meshnode.records.queries import parse_condition, parse_value

_SUMMARY_LENGTH = 100


def _split(operators: str, example: str) -> Parsed:
    def parse(text: str) -> tuple[str, ...]:
        if match := re.fullmatch(f"([^=]+?)({operators})(.*)", text, re.DOTALL):
            return match[1].strip(), match[2], match[3]
        raise InputError(f"{describe(text)} is not like {example}")

    return Parsed(example, parse)


_NAME = Parsed("COLLECTION/KEY", Name.parse)
_PAIR = _split("=", "FIELD=VALUE")
_ASSIGNMENT = _split(r"\+=|-=|=", "FIELD=VALUE")
_CONDITION = Parsed("FIELD=VALUE", parse_condition)

_name_argument = click.argument("name", type=_NAME, metavar="COLLECTION/KEY")
_private_option = click.option(
    "--private/--shared", default=None, help="The record that stays on this machine, or the team's."
)


@click.group()
def record() -> None:
    """Read and edit replicated documents."""


@record.command()
@_name_argument
@click.argument("fields", type=_ASSIGNMENT, nargs=-1, metavar="[FIELD=VALUE]...")
@click.option("--text", type=_PAIR, multiple=True, help="Set a text that merges word by word.")
@click.option("--append", type=_PAIR, multiple=True, help="Add to the end of such a text.")
@click.option("--add", type=_PAIR, multiple=True, help="Add a member to a set.")
@click.option("--discard", type=_PAIR, multiple=True, help="Take a member out of a set.")
@click.option("--unset", metavar="FIELD", multiple=True, help="Remove a field, before the rest.")
@click.option(
    "--base", metavar="ID", multiple=True, help="A head of an earlier read: merge with all since."
)
@_private_option
@json_option
def put(
    name: Name, base: tuple[str, ...], private: bool | None, as_json: bool, **given: Any
) -> None:
    """Create a record, or edit some of its fields.

    A VALUE is JSON if it reads as JSON, and otherwise text. FIELD+=N and FIELD-=N move a counter.

    \b
    meshnode record put notes/deploy owner=ops runs+=1 --add tags=urgent
    """
    rounds: list[dict[str, object]] = [{}]
    for field, edit in _edits(**given):
        if field in rounds[-1]:
            rounds.append({})
        rounds[-1][field] = edit
    if base and len(rounds) > 1:
        raise click.UsageError("With --base, name each field once.")
    with (
        console.advising_of_secrets(),
        console.open_any_for_writing().records.transaction() as records,
    ):
        results = [records.put(*name, fields, private=private, base=base) for fields in rounds]
    report(as_json, results[-1], _page(results[-1]))


def _edits(**given: Any) -> Iterator[tuple[str, object]]:
    yield from ((field, Unset()) for field in given["unset"])
    for field, operator, text in given["fields"]:
        if operator == "=":
            yield field, parse_value(text)
        elif re.fullmatch(r"[+-]?[0-9]{1,19}", text.strip()):
            yield field, Increment(int(text) if operator == "+=" else -int(text))
        else:
            raise InputError(f"{field}{operator} takes a whole number; for a set use --add")
    yield from ((field, Text(text)) for field, _, text in given["text"])
    yield from ((field, Splice(text)) for field, _, text in given["append"])
    yield from ((field, Add(parse_value(text))) for field, _, text in given["add"])
    yield from ((field, Discard(parse_value(text))) for field, _, text in given["discard"])


@record.command()
@_name_argument
@click.option("--at", "heads", metavar="ID", multiple=True, help="As of this event of its history.")
@click.option("--field", help="Print this field alone, as it is.")
@_private_option
@json_option
def get(
    name: Name, heads: tuple[str, ...], field: str | None, private: bool | None, as_json: bool
) -> None:
    """Show a record, with any conflicts."""
    found = open_any_node().records.get(*name, heads=heads, private=private)
    if found is None:
        raise _missing(name)
    if field is None:
        report(as_json, found, _page(found))
    elif field not in found.fields:
        raise NotFoundError(f"{name} has no field {describe(field)}")
    else:
        value = found[field]
        report(as_json, value, printable(value) if isinstance(value, str) else _spell(value))


@record.command()
@_name_argument
@_private_option
@json_option
def delete(name: Name, private: bool | None, as_json: bool) -> None:
    """Delete a record. Its history stays."""
    if not console.open_any_for_writing().records.delete(*name, private=private):
        raise _missing(name)
    report(as_json, {"deleted": True}, f"Deleted {one_line(str(name))}.")


@record.command()
@_name_argument
@click.option("--limit", "-n", type=click.IntRange(0), metavar="N", help="Only the newest N.")
@_private_option
@json_option
def history(name: Name, limit: int | None, private: bool | None, as_json: bool) -> None:
    """Draw a record's events, newest first."""
    revisions = open_any_node().records.history(*name, limit=limit, private=private)
    if not revisions and limit != 0:
        raise _missing(name)
    lines = (f"{graph} {_line(each)}" if each else graph for graph, each in draw(revisions))
    report(as_json, revisions, "\n".join(lines))


@record.command("list")
@click.argument("collection", required=False)
@click.option(
    "--where", type=_CONDITION, multiple=True, help="Also != < <= > >=, and ~ for contains."
)
@click.option("--prefix", default="", help="How the keys must start.")
@click.option("--order-by", metavar="FIELD", help="By default, the key.")
@click.option("--descending", is_flag=True, help="Reverse the order.")
@click.option("--limit", "-n", type=click.IntRange(0), metavar="N", help="At most N.")
@click.option("--offset", type=click.IntRange(0), default=0, metavar="N", help="Skip the first N.")
@click.option("--after", metavar="KEY", default="", help="The last key of the page before.")
@_private_option
@json_option
def list_records(collection: str | None, as_json: bool, **options: Any) -> None:
    """List a collection's records, or the collections."""
    records = open_any_node().records
    if collection is None:
        counts = records.collections()
        rows = [(name, f"{count:,}") for name, count in counts.items()]
        report(as_json, counts, table(rows))
    else:
        found = records.list(collection, **options)
        rows = [(each.key, _summary(each)) for each in found]
        report(as_json, found, table(rows))
    if not rows and not as_json:
        advise("No record is there. `meshnode record put COLLECTION/KEY FIELD=VALUE` makes one.")


@record.command()
@click.argument("name", metavar="COLLECTION[/KEY]")
@click.option("--timeout", type=SECONDS, help="End once nothing has changed for this long.")
@json_option
def watch(name: str, timeout: float | None, as_json: bool) -> None:
    """Print each record as it changes, here or on a peer."""
    collection, _, key = name.partition("/")
    changes = open_any_node().records.watch(collection, key or None, timeout=timeout)
    advise(f"Watching {one_line(name)}. Ctrl-C ends it.")
    with suppress(KeyboardInterrupt):
        for each in changes:
            line = one_line(f"{each.collection}/{each.key}  {_summary(each)}")
            click.echo(json.dumps(asdict(each)) if as_json else line)


def _missing(name: Name) -> NotFoundError:
    return NotFoundError(
        f"there is no record {name}; `meshnode record list {name.collection}` lists those there are"
    )


def _spell(value: object) -> str:
    return one_line(json.dumps(value, ensure_ascii=False))


def _page(shown: Record) -> str:
    rows = []
    for field, value in shown.fields.items():
        backend = f"  ({shown.backends[field]})" if field in shown.backends else ""
        rows.append((field, _spell(value), backend))
        rows += [("", _spell(loser), "(conflict)") for loser in shown.conflicts.get(field, ())]
    title = f"{shown.collection}/{shown.key}{' (private)' if shown.private else ''}"
    lines = table([(field, f"{value} {note}") for field, value, note in rows]).splitlines()
    return "\n".join([one_line(title), *(f"  {line}" for line in lines)])


def _summary(shown: Record) -> str:
    notes = (("deleted", shown.deleted), ("private", shown.private), ("conflicts", shown.conflicts))
    fields = (f"{field}={_spell(value)}" for field, value in shown.fields.items())
    return console.shorten(
        " ".join([*(f"({note})" for note, holds in notes if holds), *fields]), _SUMMARY_LENGTH
    )


def _line(revision: Revision) -> str:
    edits = (
        _edit(field, *pair) for field, op in revision.operations.items() for pair in op.items()
    )
    what = "(deleted)" if revision.deleted else "(purged)" if revision.purged else " ".join(edits)
    about = one_line(f"{revision.at:%Y-%m-%d %H:%M}Z {revision.author}")
    summary = console.shorten(one_line(what), _SUMMARY_LENGTH)
    return f"{click.style(revision.id[:12], fg='yellow')} {about}  {summary}".rstrip()


def _edit(field: str, verb: str, argument: Any) -> str:
    match verb:
        case "value":
            return f"{field}={_spell(argument)}"
        case "count":
            return f"{field}{'-' if argument < 0 else '+'}={abs(argument)}"
        case "add" | "discard":
            return f"{field}({verb} {_spell(argument)[1:-1]})"
    return f"{field}({'edited' if verb == 'text' else verb})"
