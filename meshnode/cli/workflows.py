"""The `workflow` commands."""

import json
import sys
from collections.abc import Callable, Collection
from contextlib import redirect_stdout
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import click

from meshnode.base import times
from meshnode.base.text import one_line
from meshnode.cli import console
from meshnode.cli.console import DURATION, SECONDS, advise, json_option, open_node, report, table
from meshnode.errors import InputError, MeshnodeError
from meshnode.local import config
from meshnode.local.folder import Folder
from meshnode.log.events import decode_payload
from meshnode.node import plugins
from meshnode.workflows import Instance, Status, Workflow, Workflows, diagrams, postgres
from meshnode.workflows.api import missing
from meshnode.workflows.instances import Phase
from meshnode.workflows.pages import MAX_ITEMS

if TYPE_CHECKING:
    from meshnode.workflows.postgres.facade import PostgresWorkflows

_COLOURS = dict.fromkeys(("completed", "finished"), "green") | {"failed": "red", "dead": "red"}
_COLOURS |= dict.fromkeys(("waiting", "blocked", "retrying", "refused"), "yellow")
_NOT_SHOWN = {Phase.FINISHED, Phase.TRIGGERED}


def _settings() -> config.Config:
    return config.load(Folder.find(console.chosen_folder()).config)


def _open(with_definitions: bool = True) -> Workflows:
    """Opens the workflows in PostgreSQL if the settings name a database, and else the node's."""
    settings = _settings()
    names = settings.plugins if with_definitions else ()
    if settings.postgres:
        return _connect(settings.postgres, names)
    node = open_node()
    for problem in plugins.define(node, names):
        advise(problem)
    return node.workflows


def _connect(url: str, plugin_names: Collection[str]) -> "PostgresWorkflows":
    """Opens the workflows in PostgreSQL, with those that the plugins define. It needs no node."""
    workflows = click.get_current_context().with_resource(postgres.connect(url))

    def register(declared: Collection[object]) -> None:
        workflows.register(*(each for each in declared if isinstance(each, Workflow)))

    with redirect_stdout(sys.stderr):
        for problem in plugins.load(plugin_names, register):
            advise(problem)
    return workflows


def _object(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    try:
        return text and decode_payload(text.encode(errors="replace"))
    except InputError:
        raise click.BadParameter('expected a JSON object, such as \'{"notes": "..."}\'.') from None


def _names_instance(command: Callable[..., None]) -> Callable[..., None]:
    return click.argument("name")(click.argument("value")(json_option(command)))


@click.group()
def workflow() -> None:
    """Start, steer and follow workflows."""


@workflow.command()
@_names_instance
@click.option("--on", metavar="MEMBER", help="Who runs it; by default, this node.")
@click.option("--input", "initial", metavar="JSON", callback=_object, help="Its initial context.")
@click.option("--version", type=click.IntRange(1), help="By default, the newest.")
def start(name: str, value: str, as_json: bool, **options: Any) -> None:
    """Start an instance. It works offline too."""
    workflows = _open()
    with console.advising_of_secrets():
        started = workflows.start(name, value, **options)
    _report_change("Started", started, as_json)


@workflow.command()
@_names_instance
@click.argument("event")
@click.option("--data", metavar="JSON", callback=_object, help="For the context of the wait.")
def resume(name: str, value: str, event: str, data: Any, as_json: bool) -> None:
    """Bring the event that an instance waits for, or will."""
    instance = _open(with_definitions=False).get(name, value)
    is_begun = instance is not None and instance.resumable is not None
    workflows = _open(with_definitions=not is_begun)
    with console.advising_of_secrets():
        resumed = workflows.resume(name, value, event, data)
    _report_change(f"Sent {event} to", resumed, as_json)


@workflow.command()
@_names_instance
def cancel(name: str, value: str, as_json: bool) -> None:
    """Cancel an instance."""
    instance = _open(with_definitions=False).cancel(name, value)
    _report_change("Cancelled" if instance.is_closed else "Asked to cancel", instance, as_json)


@workflow.command()
@_names_instance
def retry(name: str, value: str, as_json: bool) -> None:
    """Run the dead letters of a failed instance again."""
    _report_change("Retrying", _open(with_definitions=False).retry(name, value), as_json)


@workflow.command()
@_names_instance
def adopt(name: str, value: str, as_json: bool) -> None:
    """Take an instance over from an owner that is gone."""
    _report_change("Adopted", _open(with_definitions=False).adopt(name, value), as_json)


@workflow.command()
@_names_instance
def delete(name: str, value: str, as_json: bool) -> None:
    """Take a completed or cancelled instance off the lists."""
    _open(with_definitions=False).delete(name, value)
    report(as_json, {"deleted": True}, one_line(f"Deleted {name} {value}."))


def _report_change(verb: str, instance: Instance, as_json: bool) -> None:
    text = f"{verb} {instance.workflow} {instance.value}, which {instance.owner} runs."
    report(as_json, instance.to_json(), one_line(text))
    if instance.is_closed or _settings().postgres:
        return
    if (node := open_node()).status().pid is None:
        way = "`meshnode up`" if instance.owner == node.name else "`meshnode sync` or `meshnode up`"
        advise(f"This node is not running. It goes on after {way}.")


@workflow.command()
@_names_instance
def show(name: str, value: str, as_json: bool) -> None:
    """Show an instance and its timeline."""
    if (instance := _open(with_definitions=False).get(name, value)) is None:
        raise missing(name, value)
    report(as_json, instance.to_json(), _shown(instance))


@workflow.command()
@_names_instance
@click.option("--timeout", type=SECONDS, help="Give up after this long.")
def wait(name: str, value: str, timeout: float | None, as_json: bool) -> None:
    """Wait for an instance to end. The status is 1 unless it completes."""
    instance = _open(with_definitions=False).wait(name, value, timeout, to_end=True)
    report(as_json, instance.to_json(), _shown(instance))
    if instance.status is not Status.COMPLETED:
        raise MeshnodeError(f"{name} {value} is {instance.status}")


def _shown(instance: Instance) -> str:
    epoch = f" (epoch {instance.epoch})" if instance.epoch else ""
    about = [
        ("Workflow", f"{instance.workflow} {instance.id}"),
        ("Status", str(instance.status)),
        *([("Problem", instance.problem)] if instance.problem else []),
        *([("Warning", instance.warning)] if instance.warning else []),
        ("Owner", instance.owner + epoch),
        *(("Request", f"{each.verb} {each.event} by {each.by}") for each in instance.requests),
    ]
    if instance.context.initial:
        about.append(("Input", json.dumps(instance.context.initial, ensure_ascii=False)))
    parts = (table(rows, colours=_COLOURS) for rows in (about, list(diagrams.timeline(instance))))
    return "\n\n".join(filter(None, parts))


def _place(instance: Instance) -> str:
    """Names the steps that an instance is at, and says if it ran twice."""
    steps = () if instance.is_closed else instance.in_phase(*set(Phase) - _NOT_SHOWN)
    return " ".join([*steps, *(["(ran twice)"] if instance.ran_twice_on else [])])


@workflow.command("list")
@click.argument("name", required=False)
@click.option("--status", type=click.Choice([str(each) for each in Status], case_sensitive=False))
@click.option("--tag")
@click.option("--limit", type=click.IntRange(1, MAX_ITEMS), help="Show only the newest so many.")
@json_option
def list_(name: str | None, limit: int | None, as_json: bool, **filters: Any) -> None:
    """List instances, newest first."""
    found = _open(with_definitions=False).page(name, limit=limit or MAX_ITEMS, **filters).items
    now = times.system_clock()
    rows = [
        (
            *(each.workflow, each.id, str(each.status), each.owner),
            times.format_age(now - each.started_at),
            _place(each),
        )
        for each in found
    ]
    listing = table(rows, ("WORKFLOW", "ID", "STATUS", "OWNER", "STARTED", "AT"), _COLOURS)
    text = listing if rows else "There is no instance."
    report(as_json, [each.to_json() for each in found], text)


@workflow.command()
@click.argument("name")
@click.option("--version", type=click.IntRange(1), help="By default, the newest.")
@json_option
def graph(name: str, version: int | None, as_json: bool) -> None:
    """Print a workflow's graph for Mermaid."""
    definition = _open().definition(name, version)
    edges = [dict(zip(("from", "event", "to"), each, strict=True)) for each in definition.edges()]
    text = diagrams.mermaid(definition)
    value = {"name": name, "version": definition.version, "edges": edges, "mermaid": text}
    report(as_json, value, text)


@workflow.command()
@click.option(
    "--stalled-after",
    type=DURATION,
    default="30s",
    show_default=True,
    help="Take over the steps of a worker that has been silent for this long.",
)
def worker(stalled_after: int) -> None:
    """Run the steps of the workflows in PostgreSQL."""
    settings = _settings()
    if not settings.postgres:
        raise InputError(
            "a worker needs the `postgres` setting; without it, `meshnode up` runs the workflows"
        )
    workflows = _connect(settings.postgres, settings.plugins)
    advise(f"Connected to {one_line(str(settings.values()['postgres']))}.")
    workflows.work(stalled_after=timedelta(microseconds=stalled_after))
