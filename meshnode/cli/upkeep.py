"""Commands that work on a node's log and settings."""

import json
import os
from collections.abc import Iterator

import click

from meshnode import config as local_settings
from meshnode.activity import Activity
from meshnode.cli.console import advise, json_option, open_node, report, table
from meshnode.errors import InputError, MeshnodeError
from meshnode.folder import Folder
from meshnode.node import RECENT_EVENTS
from meshnode.text import clip, count, one_line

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


@click.command()
@click.argument("name", required=False)
@click.argument("value", required=False)
@click.option("--unset", is_flag=True, help="Go back to the default.")
@json_option
def config(name: str | None, value: str | None, unset: bool, as_json: bool) -> None:
    """Show the settings, or set one.

    A setting with a dot in its name holds for the whole mesh. The others are this node's own.
    """
    if unset and (name is None or value is not None):
        raise click.UsageError("--unset takes a NAME and no VALUE.")
    node = open_node()
    path = Folder(node.path).config
    name = name and name.lower()
    if name is not None and name not in (*local_settings.NAMES, *node.settings.values()):
        raise InputError(f"{name!r} is not a setting; `meshnode config` lists them")
    if name is not None and (unset or value is not None) and name not in local_settings.NAMES:
        node.settings.set(name, value)
    elif name is not None and (unset or value is not None):
        local_settings.store(path, name, value)
        if os.environ.get(variable := local_settings.variable(name)):
            advise(f"Saved, but {variable} is set, and overrides it.")
        if node.status().pid is not None and name not in local_settings.READ_ANEW:
            advise("The running node keeps its settings until it is started again.")
    values = local_settings.load(path).values() | node.settings.values()
    if name is None:
        rows = [(key, local_settings.spell(each)) for key, each in values.items()]
        report(as_json, values, table(rows))
    else:
        report(as_json, {name: values[name]}, one_line(local_settings.spell(values[name])))
