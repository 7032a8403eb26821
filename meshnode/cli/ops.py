"""The `ops` commands."""

import json

import click

from meshnode.base.text import one_line
from meshnode.cli.console import MOMENT, SECONDS, json_option, open_node, report, table
from meshnode.errors import MeshnodeError
from meshnode.heartbeat import Operation

_COLOURS = {"ok": "green", "failed": "red"}


@click.group(invoke_without_command=True)
@click.option("--open", "only_open", is_flag=True, help="Only those that are not closed.")
@click.option("--limit", "-n", type=click.IntRange(0, 1 << 62), default=50, show_default=True)
@json_option
@click.pass_context
def ops(context: click.Context, only_open: bool, limit: int, as_json: bool) -> None:
    """List this node's slow work, or show, await or cancel some."""
    if context.invoked_subcommand:
        return
    found = open_node().operations.list(limit=limit, open=only_open)
    rows = [(o.id, o.state, o.verb, MOMENT.format(o.history[0].at), o.target) for o in found]
    listing = table(rows, ("ID", "STATE", "VERB", "STARTED", "TARGET"), _COLOURS)
    report(as_json, found, listing if rows else "There is no operation.")


@ops.command()
@click.argument("id")
@json_option
def show(id: str, as_json: bool) -> None:
    """Show an operation's envelope and history."""
    _report(open_node().operations.get(id), as_json)


@ops.command()
@click.argument("id")
@click.option("--timeout", type=SECONDS, help="Give up after this long.")
@json_option
def wait(id: str, timeout: float | None, as_json: bool) -> None:
    """Wait until an operation closes. The status is 1 unless it closes as ok."""
    operation = open_node().operations.wait(id, timeout)
    _report(operation, as_json)
    if operation.state != "ok":
        raise MeshnodeError(f"operation {operation.id} closed as {operation.state}")


@ops.command()
@click.argument("id")
@json_option
def cancel(id: str, as_json: bool) -> None:
    """Close an operation as cancelled."""
    operations = open_node().operations
    operations.cancel(id)
    report(as_json, operations.get(id), f"Cancelled {one_line(id)}.")


def _report(operation: Operation, as_json: bool) -> None:
    values = {"Payload": operation.payload, "Summary": operation.summary}
    about = [("Operation", f"{operation.id} {operation.verb} {operation.target}")]
    about += [(k, json.dumps(v, ensure_ascii=False)) for k, v in values.items() if v is not None]
    about += [("Awaiter", f"{a.want}: {a.outcome or 'waiting'}") for a in operation.awaiters]
    steps = [(MOMENT.format(each.at), each.state, each.note) for each in operation.history]
    report(as_json, operation, f"{table(about)}\n\n{table(steps, colours=_COLOURS)}")
