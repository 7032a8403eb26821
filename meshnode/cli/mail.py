"""The `mail` commands."""

import sys
from typing import Any

import click

from meshnode.base.text import count, one_line, printable
from meshnode.cli.console import (
    Parsed,
    advise,
    json_option,
    open_for_writing,
    open_node,
    report,
    table,
)
from meshnode.mail.api import MAX_READ, MAX_TEXT_BYTES, Message, parse_ttl

_TTL = Parsed("DURATION", parse_ttl)
_beats_option = click.option(
    "--beats", type=click.IntRange(1), metavar="N", help="Also end after N beats of each node."
)
_id_option = click.option("--id", help="Sending the same again under this id does nothing.")


@click.group()
def mail() -> None:
    """Post on boards, and send private messages."""


@mail.command()
@click.argument("board")
@click.argument("text")
@click.option("--ttl", type=_TTL, help="How long it stays; by default, the board's, or 30d.")
@_beats_option
@_id_option
@json_option
def post(board: str, text: str, as_json: bool, **options: Any) -> None:
    """Post on a board that every member reads. TEXT may be - for stdin."""
    from meshnode.base.secrets import mask

    text = _given(text)
    chosen = open_for_writing().mail.post(board, text, **options)
    report(as_json, {"id": chosen}, chosen)
    if masked := mask(text)[1]:
        advise(f"Masked {count(masked, 'secret')} before storing.")


@mail.command()
@click.argument("member")
@click.argument("text")
@click.option("--ttl", type=_TTL, help="How long it stays; by default, forever.")
@_beats_option
@_id_option
@json_option
def send(member: str, text: str, as_json: bool, **options: Any) -> None:
    """Send what only MEMBER can read. TEXT may be - for stdin."""
    chosen = open_for_writing().mail.send(member, _given(text), **options)
    report(as_json, {"id": chosen}, chosen)


def _given(text: str) -> str:
    from meshnode.base.encodings import decode_text

    return decode_text(sys.stdin.buffer.read(4 * MAX_TEXT_BYTES + 8)) if text == "-" else text


@mail.command()
@click.argument("board", required=False)
@click.option("--unread", is_flag=True, help="Only what this node has not read yet.")
@click.option("--limit", "-n", type=click.IntRange(0, MAX_READ), default=100, show_default=True)
@json_option
def read(board: str | None, as_json: bool, **options: Any) -> None:
    """Show the last messages of a board, or of this node's inbox."""
    messages = open_node().mail.read(board, **options)
    report(as_json, [each.to_json() for each in messages], "\n\n".join(map(_shown, messages)))
    if not messages and not as_json:
        advise("There is no message. `meshnode mail boards` lists the boards.")


def _shown(message: Message) -> str:
    about = [one_line(message.sender), f"{message.at:%Y-%m-%d %H:%M}Z", one_line(message.id)]
    heading = click.style("  ".join(about if message.was_read else [*about, "new"]), bold=True)
    return "\n    ".join([heading, *printable(message.text).strip().split("\n")])


@mail.command()
@json_option
def boards(as_json: bool) -> None:
    """List the boards that have messages."""
    found = open_node().mail.boards()
    report(as_json, found, table([(name, count(n, "message")) for name, n in found.items()]))


@mail.command()
@click.argument("board", required=False)
@click.option("--ttl", type=_TTL, help="Leave it out to go back to the default.")
@_beats_option
def lifetime(board: str | None, **options: Any) -> None:
    """Set how long later posts stay, on one board or on all."""
    open_node().mail.set_lifetime(board, **options)
    advise(f"Set for {'all boards' if board is None else one_line(board)}.")
