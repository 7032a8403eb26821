"""Commands that read the log, or erase from it."""

import json
from collections.abc import Iterator

import click

from meshnode.activity import Activity
from meshnode.cli.console import advise, json_option, open_node, report, table
from meshnode.errors import MeshnodeError
from meshnode.node import RECENT_EVENTS
from meshnode.text import clip, count

_SUMMARY_LENGTH = 100
_TELLING_FIELDS = ("name", "task", "tool", "subject", "file", "text", "approach", "summary")


@click.command()
@click.option(
    "--limit",
    "-n",
    type=click.IntRange(0, 1 << 62),
    default=RECENT_EVENTS,
    metavar="N",
    show_default=True,
)
@json_option
def log(limit: int, as_json: bool) -> None:
    """Show the events that last reached this node, newest first."""
    events = open_node().recent(limit)
    report(as_json, events, table([_row(each) for each in events]))


def _row(event: Activity) -> tuple[str, ...]:
    return event.id[:12], f"{event.at:%Y-%m-%d %H:%M}Z", event.author, event.kind, _summary(event)


def _summary(event: Activity) -> str:
    text = "(purged)" if event.purged else ": ".join(_highlights(event))
    text = f"(private) {text}" if event.private else text
    return clip(text, _SUMMARY_LENGTH)


def _highlights(event: Activity) -> Iterator[str]:
    data = event.data or {}
    if event.subject and not event.subject.startswith("@"):
        yield event.subject
    yield from (str(data[field]) for field in _TELLING_FIELDS if data.get(field))
    if data.get("message"):
        yield str(data["message"]).partition("\n")[0]
    if isinstance(files := data.get("files"), list) and files:
        yield str(files[0]) if len(files) == 1 else count(len(files), "file")


@click.command()
@click.option("--private", is_flag=True, help="Also this node's private occurrences.")
@click.option("--json", is_flag=True, hidden=True, expose_value=False)
def export(private: bool) -> None:
    """Print all occurrences as JSON Lines, which `ingest` takes."""
    for occurrence in open_node().export(private=private):
        click.echo(json.dumps(occurrence))


@click.command()
@click.argument("event_id", metavar="ID")
@click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
@json_option
def purge(event_id: str, yes: bool, as_json: bool) -> None:
    """Erase an event's content from every node, for good.

    ID is what `learn` printed, or the first column of `meshnode log`.
    """
    node = open_node()
    event = node.event(event_id)
    if not yes and not event.purged:
        advise(table([_row(event)]))
        try:
            is_sure = click.confirm("Erase this for good?", err=True)
        except click.Abort:
            advise("")
            is_sure = False
        if not is_sure:
            raise MeshnodeError("nothing was purged; answer y, or pass --yes")
    node.purge(event.id)
    where = "" if event.private else " Each other node erases it when it next syncs."
    report(as_json, {"id": event.id}, f"Purged {event.id[:12]}.{where}")
    advise("Backups and exports keep their copies. If it was a secret, change the secret.")
