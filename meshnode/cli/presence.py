"""`meshnode who`, `claim` and `release`: who is working where."""

import sys
from datetime import timedelta

import click

from meshnode.base.text import one_line
from meshnode.cli.console import PATH, Parsed, advise, json_option, open_node, report
from meshnode.local import config
from meshnode.local.folder import Folder
from meshnode.presence.claims import parse_duration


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
    if unseen := node.blind_spots():
        advise(unseen)
    if not config.load(folder.config).presence and node.status().members > 1:
        advise("This node's edits are not shared; `meshnode config presence true` shares them.")


@click.command()
@click.argument("paths", metavar="PATH...", type=PATH, nargs=-1, required=True)
@click.option(
    "--for",
    "span",
    type=Parsed("DURATION", parse_duration),
    default="30m",
    show_default=True,
    help="How long, up to 24h.",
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
    sharing = node.sharing()
    report(as_json, made.to_json() | {"sharing": sharing.to_json()}, made.describe(node.now()))
    if not sharing.reaches_team:
        advise(f"Saved {sharing}.")
    for warning in made.warnings:
        advise(one_line(f"Warning: {warning}"))


@click.command()
@click.argument("paths", metavar="[PATH]...", type=PATH, nargs=-1)
@json_option
def release(paths: tuple[str, ...], as_json: bool) -> None:
    """End your claims on or in PATH, or all of this work tree's."""
    node = open_node()
    ended = node.presence.release(*paths)
    sharing = node.sharing()
    report(as_json, ended.to_json() | {"sharing": sharing.to_json()}, ended.describe(node.now()))
    if ended.claims and not sharing.reaches_team:
        advise(f"Not shared yet: {sharing.reason}.")
