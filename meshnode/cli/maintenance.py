"""The commands that look after a node: its log, its settings, its health and its backups."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from meshnode.base.text import count, one_line
from meshnode.cli import console
from meshnode.cli.console import advise, chosen_folder, json_option, open_node, report, table
from meshnode.errors import InputError, MeshnodeError
from meshnode.feed.activity import Activity
from meshnode.local import config as local_settings
from meshnode.local.folder import Folder
from meshnode.node.api import RECENT_EVENTS, Node
from meshnode.records.event_kinds import EDIT

_COLOURS = {"ok": "green", "warning": "yellow", "problem": "red"}
_LIMIT = click.IntRange(0, 1 << 62)
_SUMMARY_LENGTH = 100
_TELLING_FIELDS = ("name", "task", "tool", "subject", "file", "text", "approach", "summary")


@click.command()
@click.option("--limit", "-n", type=_LIMIT, default=RECENT_EVENTS, metavar="N", show_default=True)
@json_option
def log(limit: int, as_json: bool) -> None:
    """Show the events that last reached this node, newest first."""
    events = open_node().recent(limit)
    report(as_json, events, table([event_row(each) for each in events]))


def event_row(event: Activity) -> tuple[str, ...]:
    """An event as one line of a table."""
    return event.id[:12], f"{event.at:%Y-%m-%d %H:%M}Z", event.author, event.kind, _summary(event)


def _summary(event: Activity) -> str:
    text = "(purged)" if event.purged else ": ".join(_highlights(event))
    text = f"(private) {text}" if event.private else text
    return console.shorten(text, _SUMMARY_LENGTH)


def _edited(data: Mapping[str, Any]) -> list[str]:
    """Returns what a record's edit writes, by which a person can tell it from the others."""
    from meshnode.log.events import encode_payload
    from meshnode.records import operations

    if "twin_of" in data:
        return ["(in place of a purged edit)"]
    try:
        written = operations.contents(encode_payload(data))
    except InputError:
        return []
    return [json.dumps(written, ensure_ascii=False)[1:-1]]


def _highlights(event: Activity) -> Iterator[str]:
    data = event.data or {}
    if event.refers_to:
        yield ", ".join(event.refers_to)
    elif event.subject and not event.subject.startswith("@"):
        yield event.subject
    if event.kind == EDIT and data:
        yield from _edited(data)
    yield from (str(data[field]) for field in _TELLING_FIELDS if data.get(field))
    if data.get("message"):
        yield str(data["message"]).partition("\n")[0]
    if isinstance(files := data.get("files"), list) and files:
        yield str(files[0]) if len(files) == 1 else count(len(files), "file")


@click.command()
@click.option("--private", is_flag=True, help="Also this node's private occurrences.")
@click.option("--json", is_flag=True, hidden=True, expose_value=False)
def export(private: bool) -> None:
    """Print occurrences and marks as JSON Lines, for `ingest`."""
    for occurrence in open_node().export(private=private):
        click.echo(json.dumps(occurrence))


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
        Folder(node.path).ring()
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


@click.command()
@click.option("--repair", is_flag=True, help="First mend damage, from the log and from peers.")
@click.option(
    "--accept-loss", is_flag=True, help="Repair without commits that an absent member may hold."
)
@json_option
def doctor(repair: bool, accept_loss: bool, as_json: bool) -> None:
    """Check this node and its peers, and name each cure.

    The exit status is 1 if there is a problem, and 0 if there are only warnings.
    """
    from meshnode import doctor
    from meshnode.doctor.examination import of_repair

    if accept_loss and not repair:
        raise click.UsageError("--accept-loss goes with --repair.")
    done = doctor.repair(chosen_folder(), accept_loss=accept_loss) if repair else None
    findings = [*(of_repair(done) if done else ()), *doctor.examine(chosen_folder())]
    rows = []
    for each in findings:
        rows.append((str(each.level), each.check, each.summary))
        if each.cure:
            rows.append(("", "", f"Cure: {each.cure}"))
    problems = sum(each.level is doctor.Level.PROBLEM for each in findings)
    value: dict[str, object] = {"ok": not problems, "checks": findings}
    if done:
        value["repair"] = asdict(done) | {"kept": done.kept and str(done.kept)}
    report(as_json, value, table(rows, colours=_COLOURS))
    if problems:
        raise MeshnodeError(f"found {count(problems, 'problem')}; apply the cures that are listed")


@click.command()
@json_option
def verify(as_json: bool) -> None:
    """Check every hash, signature and projection.

    Nodes that hold the same commits print the same digests. The last covers every projection, so
    nodes of different versions compare the projections that both have.
    """
    result = open_node().verify()
    checked = f"{count(result.commits, 'commit')} and {count(result.events, 'event')}"
    lines = [*map(one_line, result.problems)] or [f"{checked} are intact."]
    value = {"ok": result.ok, "digest": result.digest, "problems": result.problems}
    value |= {"commits": result.commits, "events": result.events, "digests": dict(result.digests)}
    lines += [f"  {line}" for line in table(sorted(result.digests.items())).splitlines()]
    report(as_json, value, "\n".join([*lines, f"Digest {result.digest}"]))
    if not result.ok:
        raise MeshnodeError("the node is damaged; run `meshnode doctor --repair`")


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@json_option
def backup(file: Path, as_json: bool) -> None:
    """Write the whole node to FILE, also while it runs.

    FILE is a tar file, gzipped if its name ends in .gz or .tgz. The copy is verified before it
    replaces an earlier backup.
    """
    kept = open_node().backup(file)
    size = file.stat().st_size
    value = {"file": str(file), "bytes": size, "kept": kept and str(kept)}
    report(as_json, value, f"Wrote {one_line(str(file))} ({count(size, 'byte')}).")
    if kept:
        advise(
            one_line(f"The earlier backup has events that this node lacks, so it is now {kept}.")
        )
    advise("It holds the node's key, so keep it private. `meshnode restore FILE` brings it back.")


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@json_option
def restore(file: Path, as_json: bool) -> None:
    """Bring a node back from a backup."""
    with Node.restore(file, chosen_folder()) as node:
        report(as_json, console.identity(node), one_line(f"Restored {node.name} in {node.path}."))
        command = "sync" if node.remote.status() else "up --detach"
    advise(f"`meshnode {command}` fetches what it has missed. Do not run the original as well.")
