"""`meshnode who`, `claim` and `release`: who is working where."""

import sys
from datetime import timedelta
from typing import TYPE_CHECKING

import click

from meshnode.base.text import one_line
from meshnode.cli.console import DURATION, PATH, advise, json_option, open_node, report
from meshnode.local import config
from meshnode.local.folder import Folder

if TYPE_CHECKING:
    from meshnode.node.api import Node


@click.command()
@click.argument("paths", metavar="[PATH]...", type=PATH, nargs=-1)
@json_option
def who(paths: tuple[str, ...], as_json: bool) -> None:
    """Show who is working where: claims, and agents' recent edits."""
    node = open_node()
    found, now = node.presence.who(*paths), node.now()
    report(as_json, found, "\n".join(each.describe(now) for each in found))
    if not found and not as_json:
        advise(f"No claim or recent edit is known{' there' if paths else ''}.")
    folder = Folder(node.path)
    if folder.daemon_pid() is None:
        advise("No daemon runs, so teammates' edits do not show; `meshnode up --detach` starts it.")
    if not config.load(folder.config).presence:
        advise("This node's edits are not shared; `meshnode config presence true` shares them.")


@click.command()
@click.argument("paths", metavar="PATH...", type=PATH, nargs=-1, required=True)
@click.option(
    "--for", "span", type=DURATION, default="30m", show_default=True, help="How long, up to 24h."
)
@click.option("--why", metavar="TEXT", default="", help="The reason, which teammates see.")
@json_option
def claim(paths: tuple[str, ...], span: int, why: str, as_json: bool) -> None:
    """Tell the team that you are working on files, folders or globs.

    It blocks no one. Claiming again renews. TEXT may be - for stdin.
    """
    if why == "-":
        from meshnode.base.encodings import decode_text

        why = decode_text(sys.stdin.buffer.read(1 << 16))
    node = open_node()
    made = node.presence.claim(*paths, duration=timedelta(microseconds=span), why=why)
    _report_write(node, as_json, made.to_json(), made.describe(node.now()), "Saved")
    for warning in made.warnings:
        advise(one_line(f"Warning: {warning}"))


@click.command()
@click.argument("paths", metavar="[PATH]...", type=PATH, nargs=-1)
@json_option
def release(paths: tuple[str, ...], as_json: bool) -> None:
    """End this work tree's claims: those on or in PATH, or all."""
    node = open_node()
    ended = node.presence.release(*paths)
    verb = "Released" if ended.claims else ""
    _report_write(node, as_json, ended.to_json(), ended.describe(node.now()), verb)


def _report_write(
    node: "Node", as_json: bool, value: dict[str, object], text: str, verb: str
) -> None:
    """Prints the outcome. With a `verb`, it also says if the team cannot get the write."""
    sharing = node.sharing()
    report(as_json, value | {"sharing": sharing.to_json()}, text)
    if verb and not sharing.reaches_team:
        advise(f"{verb} {sharing}.")
