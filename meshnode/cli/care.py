"""Commands that check a node, and keep it safe."""

from pathlib import Path

import click

from meshnode.cli.console import advise, chosen_folder, json_option, open_node, report, table
from meshnode.errors import MeshnodeError
from meshnode.node import Node
from meshnode.text import count, one_line

_COLOURS = {"ok": "green", "warning": "yellow", "problem": "red"}


@click.command()
@json_option
def doctor(as_json: bool) -> None:
    """Check this node and its peers, and name each cure.

    The exit status is 1 if there is a problem, and 0 if there are only warnings.
    """
    from meshnode.doctor import Level, examine

    findings = examine(chosen_folder())
    rows = []
    for each in findings:
        rows.append((str(each.level), each.check, each.summary))
        if each.cure:
            rows.append(("", "", f"Cure: {each.cure}"))
    problems = sum(each.level is Level.PROBLEM for each in findings)
    report(as_json, {"ok": not problems, "checks": findings}, table(rows, colours=_COLOURS))
    if problems:
        raise MeshnodeError(f"found {count(problems, 'problem')}; apply the cures that are listed")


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
@click.argument("file", type=click.Path(path_type=Path))
@json_option
def backup(file: Path, as_json: bool) -> None:
    """Write the whole node to FILE, also while it runs.

    FILE is a tar file, gzipped if its name ends in .gz or .tgz.
    """
    open_node().backup(file)
    size = file.stat().st_size
    value = {"file": str(file), "bytes": size}
    report(as_json, value, f"Wrote {one_line(str(file))} ({count(size, 'byte')}).")
    advise("It holds the node's key, so keep it private. `meshnode restore FILE` brings it back.")


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@json_option
def restore(file: Path, as_json: bool) -> None:
    """Bring a node back from a backup."""
    with Node.restore(file, chosen_folder()) as node:
        value = {"name": node.name, "node": node.id, "mesh": node.mesh, "path": str(node.path)}
        report(as_json, value, one_line(f"Restored {node.name} in {node.path}."))
    advise("`meshnode up --detach` fetches what it has missed. Do not run the original as well.")
