"""The interactive mode of `chat`. A line is a turn, and `/COMMAND` is that command."""

import shlex
import sys
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING

import click

from meshnode.cli import chat as commands
from meshnode.cli.console import advise
from meshnode.errors import MeshnodeError
from meshnode.memory.secrets import mask
from meshnode.text import clip, one_line

if TYPE_CHECKING:
    from meshnode.conversations import Chat

_COMMANDS = ("show", "reply", "edit", "regenerate", "select", "fork", "share", "prompt", "compress")
_HELP = """\
/show                  the turns that are selected
/edit TURN TEXT        another wording of a turn
/regenerate TURN       another reply; --process NAME tries another model
/select TURN NUMBER    switch to an alternative
/fork TURN             go on in a new conversation
/prompt [TEXT]         what the model would be sent
/reply  /compress  /share  /quit"""


def run(ctx: click.Context, chat: "Chat | None") -> None:
    """With no conversation, the first line starts one, and is its title."""
    ctx.meta[commands.IS_DIALOGUE] = True
    is_terminal = sys.stdin.isatty()
    if is_terminal:
        with suppress(ImportError):
            import_module("readline")  # it gives `input` a history and editing keys
        advise("Type to talk. /help lists the commands, and Ctrl-D leaves.")
    if chat:
        _invoke(ctx, "show", [chat.id])
    while True:
        try:
            line = input("> " * is_terminal).strip()
            if line in ("/quit", "/exit"):
                return
            chat = _take(ctx, chat, line)
        except EOFError:
            return
        except KeyboardInterrupt:
            advise("")
        except (MeshnodeError, click.ClickException) as error:
            problem = error.format_message() if isinstance(error, click.ClickException) else error
            advise(one_line(f"Error: {problem}"))


def _take(ctx: click.Context, chat: "Chat | None", line: str) -> "Chat | None":
    name, _, rest = line.partition(" ")
    if not line:
        return chat
    if not name.startswith("/") or not name[1:].isalpha():  # a path is no command
        if chat is None:
            chat = commands.conversations().create(clip(one_line(mask(line)[0]), 60))
            advise(f"This is conversation {chat.id}.")
        try:
            _invoke(ctx, "say", [chat.id, "--", line])
        except MeshnodeError as error:
            advise(one_line(f"Error: {error}"))
    elif name[1:] not in _COMMANDS or chat is None:
        advise(_HELP)
    else:
        _invoke(ctx, name[1:], [chat.id, *_arguments(name, rest)])
        return commands.find("last") if name == "/fork" else chat
    return chat


def _arguments(name: str, rest: str) -> list[str]:
    """Text needs no quotes."""
    if name in ("/edit", "/prompt"):
        return ["--", *rest.split(maxsplit=int(name == "/edit"))]
    try:
        return shlex.split(rest)
    except ValueError as error:
        raise click.UsageError(str(error)) from None


def _invoke(ctx: click.Context, name: str, arguments: list[str]) -> None:
    command = commands.chat.commands[name]
    with suppress(click.exceptions.Exit), command.make_context(name, arguments, ctx) as inner:
        command.invoke(inner)
