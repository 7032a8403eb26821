"""The `beats` commands."""

from collections.abc import Iterator

import click

from meshnode.base.text import count, one_line
from meshnode.cli.console import MOMENT, advise, json_option, open_node, report, table
from meshnode.errors import MeshnodeError
from meshnode.heartbeat import BeatRecord
from meshnode.heartbeat.ledger import Run
from meshnode.local import config
from meshnode.local.folder import Folder

_COLOURS = {"success": "green", "retry": "yellow", "fatal": "red"}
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
    heading = f"Beat {record.number}  {MOMENT.format(record.at)}"
    heading = f"{click.style(heading, bold=True)}  {count(len(record.impulses), 'impulse')}"
    lines = table([row for run in record.agenda[:_RUNS_SHOWN] for row in _rows(run)], (), _COLOURS)
    hidden = len(record.agenda) - _RUNS_SHOWN
    more = [f"and {hidden:,} more; --json has all"] if hidden > 0 else []
    return "\n  ".join([heading, *lines.splitlines(), *more, *map(one_line, record.notes)])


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
    from meshnode.node import plugins

    node = open_node()
    for problem in plugins.install(node, config.load(Folder(node.path).config).plugins):
        advise(problem)
    differences = node.heartbeat.replay(first, last)
    rows, values = [], []
    for each in differences:
        sides = {"recorded": each.recorded, "replayed": each.replayed}
        values.append({"beat": each.beat} | {k: run and run.to_json() for k, run in sides.items()})
        for side, run in sides.items():
            for index, row in enumerate(_rows(run) if run else [("did not run", "", "")]):
                rows.append(("" if index else f"Beat {each.beat}, {side}", *row))
    report(as_json, values, table(rows, colours=_COLOURS) or "The replay agrees with the ledger.")
    if differences:
        raise MeshnodeError(f"the replay differs in {count(len(differences), 'turn')}")
