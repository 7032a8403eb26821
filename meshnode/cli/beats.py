"""Commands that look at the heartbeat: its ledger, and its operations."""

import json
from collections.abc import Iterator

import click

from meshnode import config
from meshnode.cli.console import SECONDS, advise, json_option, open_node, report, table
from meshnode.errors import MeshnodeError
from meshnode.heartbeat import BeatRecord, Operation
from meshnode.heartbeat.ledger import Run
from meshnode.text import count, one_line

_COLOURS = {"success": "green", "ok": "green", "retry": "yellow", "fatal": "red", "failed": "red"}
_MOMENT = "{:%Y-%m-%d %H:%M:%S}Z"
_RUNS_SHOWN = 20


@click.group(invoke_without_command=True)
@click.option("--limit", "-n", type=click.IntRange(0), default=20, show_default=True)
@json_option
@click.pass_context
def beats(context: click.Context, limit: int, as_json: bool) -> None:
    """Show what the last beats did, or replay them."""
    if context.invoked_subcommand:
        return
    records = open_node().heartbeat.beats(limit)
    report(as_json, [each.to_json() for each in records], "\n".join(map(_beat, records)))
    if not records and not as_json:
        advise("There has been no beat. They happen while the node is up and has work.")


def _beat(record: BeatRecord) -> str:
    heading = f"Beat {record.number}  {_MOMENT.format(record.at)}"
    heading = f"{click.style(heading, bold=True)}  {count(len(record.impulses), 'impulse')}"
    lines = table([row for run in record.agenda[:_RUNS_SHOWN] for row in _rows(run)], (), _COLOURS)
    hidden = len(record.agenda) - _RUNS_SHOWN
    notes = [f"and {hidden:,} more; --json has all"] * (hidden > 0) + [*map(one_line, record.notes)]
    return "\n  ".join([heading, *lines.splitlines(), *notes])


def _rows(run: Run) -> Iterator[tuple[str, str, str]]:
    yield str(run.outcome), run.enzyme, str(run.impulse)
    for line in [run.error] if run.error else run.staged[:_RUNS_SHOWN]:
        yield "", "", line


@beats.command()
@click.argument("first", type=click.IntRange(1))
@click.argument("last", type=click.IntRange(1), required=False)
@json_option
def replay(first: int, last: int | None, as_json: bool) -> None:
    """Run recorded beats again, to no effect, and show what differs."""
    from meshnode import plugins

    node = open_node()
    for problem in plugins.install(node, config.load(node._folder.config).plugins):
        advise(problem)
    differences = node.heartbeat.replay(first, last)
    rows, values = [], []
    for each in differences:
        sides = {"recorded": each.recorded, "replayed": each.replayed}
        values.append({"beat": each.beat} | {k: run and run.to_json() for k, run in sides.items()})
        for side, run in sides.items():
            for index, row in enumerate(_rows(run) if run else [("did not run", "", "")]):
                rows.append((f"Beat {each.beat}, {side}" * (not index), *row))
    report(as_json, values, table(rows, colours=_COLOURS) or "The replay agrees with the ledger.")
    if differences:
        raise MeshnodeError(f"the replay differs in {count(len(differences), 'turn')}")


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
    rows = [(o.id, o.state, o.verb, _MOMENT.format(o.history[0].at), o.target) for o in found]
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
    steps = [(_MOMENT.format(each.at), each.state, each.note) for each in operation.history]
    report(as_json, operation, f"{table(about)}\n\n{table(steps, colours=_COLOURS)}")
