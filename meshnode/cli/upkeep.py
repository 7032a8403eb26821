"""Commands that look at a node's log and settings, and check them."""

import json
import os
from collections.abc import Iterator

import click

from meshnode import config as local_settings
from meshnode.activity import RECENT_EVENTS, Activity
from meshnode.cli.console import advise, json_option, open_node, report, table
from meshnode.errors import InputError, MeshnodeError
from meshnode.folder import Folder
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
    rows = [
        (each.id[:12], f"{each.at:%Y-%m-%d %H:%M}Z", each.author, each.kind, _summary(each))
        for each in events
    ]
    report(as_json, events, table(rows))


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
@json_option
def verify(as_json: bool) -> None:
    """Check every hash, signature and projection.

    Nodes that hold the same commits print the same digest.
    """
    result = open_node().verify()
    checked = f"{count(result.commits, 'commit')} and {count(result.events, 'event')}"
    lines = [*map(one_line, result.problems)] or [f"{checked} are intact."]
    value = {"ok": result.ok, "digest": result.digest, "problems": result.problems}
    value |= {"commits": result.commits, "events": result.events}
    report(as_json, value, "\n".join([*lines, f"Digest {result.digest}"]))
    if not result.ok:
        raise MeshnodeError(
            "the node is damaged; restore a backup, or join again from a new folder"
        )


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
        if node.status().pid is not None:
            advise("The running node keeps its settings until it is started again.")
    values = local_settings.load(path).values() | node.settings.values()
    if name is None:
        rows = [(key, local_settings.spell(each)) for key, each in values.items()]
        report(as_json, values, table(rows))
    else:
        report(as_json, {name: values[name]}, one_line(local_settings.spell(values[name])))
