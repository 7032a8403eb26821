"""The commands that write, review and confirm notes."""

import sys
from collections.abc import Callable
from typing import Any

import click

from meshnode.base.encodings import decode_text
from meshnode.base.text import count
from meshnode.cli import console
from meshnode.cli.console import (
    NAME,
    advise,
    json_option,
    open_any_node,
    open_for_writing,
    open_node,
    report,
)
from meshnode.cli.write import masked_notice
from meshnode.log.events import MAX_PAYLOAD_BYTES
from meshnode.memory.note_results import ID_DIGITS
from meshnode.memory.notes import STATES

_LISTED = 50
_SUBJECT = "A file, folder/, glob, FILE::SYMBOL, FILE:LINE, module, symbol or concept."


def _note_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        json_option,
        click.option("--private", is_flag=True, help="Keep it on this machine."),
        click.option("--confidence", type=float, help="How sure it is, from 0 to 1."),
        click.option("--subject-kind", metavar="KIND", help="Instead of the inferred kind."),
        click.option("--target", type=NAME, help="The other end; by default, TEXT itself."),
        click.option("--replaces", metavar="ID", multiple=True, help="A note that it outdates."),
        click.option("--subject", type=NAME, required=True, help=_SUBJECT),
        click.argument("text"),
    ):
        command = option(command)
    return command


@click.command()
@_note_options
@click.option("--relation", help="Such as breaks, tried_failed or depends_on; by default, learned.")
@click.option("--target-kind", metavar="KIND", help="Instead of the inferred kind.")
def learn(as_json: bool, **note: Any) -> None:
    """Write down what the team should know, and print its id.

    TEXT may be - for stdin.
    """
    _save(note, as_json, decision=False)


@click.command()
@_note_options
def decide(as_json: bool, **note: Any) -> None:
    """Write down a decision, and print its id.

    TEXT may be - for stdin.
    """
    _save(note, as_json, decision=True)


def _save(note: dict[str, Any], as_json: bool, decision: bool) -> None:
    from meshnode.base.secrets import mask_json

    console.create_if_personal()
    node = open_any_node()
    if note["text"] == "-":
        note["text"] = decode_text(sys.stdin.buffer.read(4 * MAX_PAYLOAD_BYTES + 8))
    saved = node.memory.save_note(**note, decision=decision)
    if masked := mask_json(note)[1]:
        advise(masked_notice(masked))
    sharing = node.sharing().of_write(private=note["private"])
    report(as_json, saved.to_json() | {"sharing": sharing.to_json()}, saved.id[:ID_DIGITS])
    if not as_json:
        if not (sharing.reaches_team or note["private"]):
            advise(f"Saved {sharing}.")
        advise(str(saved))


@click.command()
@click.option("--subject", type=NAME, help=_SUBJECT)
@click.option("--author", metavar="MEMBER", help="Only this member's.")
@click.option("--since", metavar="TIME", help="Only from this time, or a duration such as 7d.")
@click.option("--state", type=click.Choice(STATES, case_sensitive=False), help="Only in this.")
@click.option("--all", is_flag=True, help="In every state, and with no limit.")
@json_option
def notes(as_json: bool, **wanted: Any) -> None:
    """List notes and decisions with their states, newest first.

    Those that are gone, replaced or forgotten show only with --state or --all.
    """
    found = open_node().memory.notes(**wanted)
    shown = found if wanted["all"] else found[:_LISTED]
    report(as_json, [each.to_json() for each in shown], "\n".join(map(str, shown)))
    if len(shown) < len(found):
        advise(f"{count(len(found) - len(shown), 'older note')} left out; --all lists them.")
    elif not found and not as_json:
        advise("No note matches." if wanted["all"] else "No note matches; --all has every state.")


@click.command()
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@json_option
def confirm(ids: tuple[str, ...], as_json: bool) -> None:
    """Say that notes hold for the code as it is now."""
    confirmed = open_for_writing().memory.confirm(*ids)
    lines = [f"Confirmed {each}" for each in confirmed]
    report(as_json, [each.to_json() for each in confirmed], "\n".join(lines))
