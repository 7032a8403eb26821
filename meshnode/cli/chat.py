"""The `chat` commands, and the interactive mode that runs them line by line.

The text of turns is shown indented, so that none can pose as a heading.
"""

import os
import re
import shlex
import sys
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

import click

from meshnode.base.secrets import mask
from meshnode.base.text import clip, count, one_line, printable
from meshnode.cli.console import advise, json_option, open_node, report, table
from meshnode.conversations import views
from meshnode.errors import InputError, MeshnodeError
from meshnode.team.users import DEFAULT_USER

if TYPE_CHECKING:
    from meshnode.conversations import Alternative, Chat, Conversations, Tree, WorkingMemory

_IS_DIALOGUE = "dialogue"  # in the context's meta: stdin has its lines
_DIALOGUE_HELP = """\
/show                  the turns that are selected
/edit TURN TEXT        another wording of a turn
/regenerate TURN       another reply; --process NAME tries another model
/select TURN NUMBER    switch to an alternative
/fork TURN             go on in a new conversation
/prompt [TEXT]         what the model would be sent
/reply  /compress  /share  /quit"""
_DIALOGUE_COMMANDS = set(re.findall(r"/(\w+)", _DIALOGUE_HELP)) - {"quit"}

_conversation = click.argument("conversation")
_number = click.argument("number", metavar="TURN", type=click.IntRange(1))
_process = click.option("--process", metavar="NAME", help="Reply with this process from now on.")


_COLOURS = {"stale": "yellow", "failed": "red", "generating": "cyan"}


@click.group(invoke_without_command=True)
@click.option("--user", default=DEFAULT_USER, help="Act as this user of the HTTP API.")
@click.pass_context
def chat(ctx: click.Context, user: str) -> None:
    """Talk to a model, with the team's memory in the prompt.

    With no command, it starts an interactive conversation. CONVERSATION is the start of an id, or
    `last` for the one that you last worked on. TURN is a number that `show` prints.
    """
    if ctx.invoked_subcommand is None:
        _converse(ctx, None)


def _conversations() -> "Conversations":
    ctx = click.get_current_context()
    while ctx.command is not chat and ctx.parent:
        ctx = ctx.parent
    if "node" not in ctx.meta:  # the commands of one dialogue share it
        with ctx.scope(cleanup=False):
            ctx.meta["node"] = open_node()
    every: Conversations = ctx.meta["node"].conversations.as_user(ctx.params["user"])
    return every


def _find(name: str) -> "Chat":
    every = _conversations()
    return every.last() if name.lower() == "last" else every.get(name)


@chat.command()
@click.argument("model")
@click.option("--api", type=click.Choice(["openai", "anthropic"], False), default="openai")
@click.option("--url", help="Of a compatible server, as http://localhost:11434 for Ollama.")
@click.option("--key-from", metavar="VARIABLE", help="The environment variable with the API key.")
@click.option("--name", help="Of the process. By default, the model's.")
@click.option("--budget", type=int, default=4000, show_default=True, help="Tokens in a prompt.")
@click.option("--shared", is_flag=True, help="Let teammates use it, at your cost.")
@json_option
def connect(model: str, key_from: str | None, as_json: bool, **options: Any) -> None:
    """Add a model to reply with."""
    if key_from and not os.environ.get(key_from):
        raise InputError(f"the variable {key_from} is not set; export the API key in it")
    made = _conversations().connect(model, key=key_from and os.environ[key_from], **options)
    report(as_json, {"id": made.id, "name": made.name}, made.id)
    if options["url"]:
        advise("A local or private server must also be in `meshnode config destinations`.")


@chat.command()
@click.argument("title")
@_process
@json_option
def new(title: str, process: str | None, as_json: bool) -> None:
    """Start a private conversation, and print its id."""
    _report_header(_conversations().create(title, process=process), as_json)


@chat.command("list")
@json_option
def list_(as_json: bool) -> None:
    """List your own and the shared conversations."""
    every = _conversations()
    shown = [views.header(every, each) for each in every.list()]
    rows = [(e["id"], _standing(e), e["owner"], e["title"]) for e in shown]
    report(as_json, shown, table(rows, ("ID", "STATE", "OWNER", "TITLE")) if rows else "")
    if not rows:
        advise("There are no conversations. `meshnode chat` starts one.")


@chat.command("open")
@_conversation
@click.pass_context
def open_(ctx: click.Context, conversation: str) -> None:
    """Go on with a conversation, interactively."""
    _converse(ctx, _find(conversation))


@chat.command()
@_conversation
@json_option
def show(conversation: str, as_json: bool) -> None:
    """Print the turns that are selected."""
    turns = views.Turns(_conversations(), _find(conversation))
    report(as_json, turns.whole(), _transcript(turns))


@chat.command()
@_conversation
@click.argument("text")
@_process
@click.option("--no-reply", is_flag=True, help="Only add the turn.")
@json_option
def say(conversation: str, text: str, process: str | None, no_reply: bool, as_json: bool) -> None:
    """Add a turn, and print the reply. TEXT may be - for stdin."""
    found = _find(conversation)
    said = found.say(_given(text))
    _finish(found, said if no_reply else found.reply(process, after=said.id), as_json)


@chat.command()
@_conversation
@_process
@json_option
def reply(conversation: str, process: str | None, as_json: bool) -> None:
    """Have the model reply to what is there."""
    _finish(found := _find(conversation), found.reply(process), as_json)


@chat.command()
@_conversation
@_number
@click.argument("text")
@json_option
def edit(conversation: str, number: int, text: str, as_json: bool) -> None:
    """Add another wording of one of your turns. The replies after it become stale."""
    found = _find(conversation)
    _finish(found, found.edit(_turn_at(found.tree(), number), _given(text)), as_json)


@chat.command()
@_conversation
@_number
@_process
@json_option
def regenerate(conversation: str, number: int, process: str | None, as_json: bool) -> None:
    """Add another reply at a turn."""
    found = _find(conversation)
    _finish(found, found.regenerate(_turn_at(found.tree(), number), process), as_json)


@chat.command()
@_conversation
@_number
@click.argument("alternative", type=click.IntRange(1))
@json_option
def select(conversation: str, number: int, alternative: int, as_json: bool) -> None:
    """Select a turn's alternative: the 2 of `[2 of 3]`."""
    tree = (found := _find(conversation)).tree()
    options = tree.turns[_turn_at(tree, number)]
    if alternative > len(options):
        raise InputError(f"turn {number} has only {count(len(options), 'alternative')}")
    chosen = found.activate(options[alternative - 1].id)
    shown = _transcript(views.Turns(_conversations(), found), first=number)
    report(as_json, views.alternative(chosen), shown)


@chat.command()
@_conversation
@_number
@click.option("--title")
@json_option
def fork(conversation: str, number: int, title: str | None, as_json: bool) -> None:
    """Start a new conversation from a turn, and print its id."""
    found = _find(conversation)
    turn = _turn_at(found.tree(), number)
    _report_header(_conversations().fork(found.id, turn, title=title), as_json)


@chat.command()
@_conversation
@json_option
def share(conversation: str, as_json: bool) -> None:
    """Give a conversation to the whole team, with every branch, for good."""
    (found := _find(conversation)).share()
    _report_header(found, as_json)
    _conversations().catch_up()


@chat.command()
@_conversation
@click.option("--undo", is_flag=True, help="Make it active again.")
@json_option
def archive(conversation: str, undo: bool, as_json: bool) -> None:
    """Close a conversation to new turns."""
    (found := _find(conversation)).update(archived=not undo)
    _report_header(found, as_json)


@chat.command()
@_conversation
@click.argument("draft", required=False)
@click.option("--process", metavar="NAME", help="For this process's budget.")
@json_option
def prompt(conversation: str, draft: str | None, process: str | None, as_json: bool) -> None:
    """Print exactly what the model would be sent, after DRAFT if given."""
    memory = _find(conversation).working_memory(process=process, draft=draft)
    report(as_json, memory.to_json(), _prompt_text(memory))


@chat.command()
@_conversation
@json_option
def compress(conversation: str, as_json: bool) -> None:
    """Summarise all but the last five turns. The turns themselves stay."""
    operation = (found := _find(conversation)).compress()
    _conversations().catch_up()
    open_node().operations.wait(operation)
    shown = found.working_memory().summaries
    lines = [f"{s.first}-{s.last} ({s.method}): {one_line(s.text)}" for s in shown]
    report(as_json, [views.summary(each) for each in shown], "\n".join(lines))
    if not shown:
        advise("There is nothing to summarise: the last five turns always stay as they are.")


@chat.command()
@click.argument("query")
@json_option
def recall(query: str, as_json: bool) -> None:
    """Search your own and the shared conversations."""
    found = _conversations().recall(query)
    rows = [(e.conversation, e.source, clip(one_line(e.text), 200)) for e in found]
    report(as_json, [views.episode(each) for each in found], table(rows))


def _given(text: str) -> str:
    from meshnode.base.encodings import decode_text
    from meshnode.conversations.chat import MAX_TEXT_BYTES

    if text != "-" or click.get_current_context().meta.get(_IS_DIALOGUE):
        return text
    return decode_text(sys.stdin.buffer.read(4 * MAX_TEXT_BYTES + 4))


def _report_header(found: "Chat", as_json: bool) -> None:
    report(as_json, views.header(_conversations(), found.header), found.id)


def _finish(found: "Chat", made: "Alternative", as_json: bool) -> None:
    """Waits for the reply if there is to be one, prints it, and does the work that follows."""
    if found.needs_daemon(made.id):
        advise("The model is on another node. This waits until `meshnode up` runs here.")
    try:
        made = found.wait(made.id)
    except KeyboardInterrupt:
        found.cancel(made.id)
        raise
    shown = printable(made.text) if made.speaker == "agent" else ""
    report(as_json, views.alternative(made), shown)
    _conversations().catch_up()


def _converse(ctx: click.Context, current: "Chat | None") -> None:
    """The interactive mode: a line is a turn, and `/COMMAND` is that command.

    With no conversation, the first line starts one, and is its title.
    """
    ctx.meta[_IS_DIALOGUE] = True
    is_terminal = sys.stdin.isatty()
    if is_terminal:
        with suppress(ImportError):
            import_module("readline")  # it gives `input` a history and editing keys
        advise("Type to talk. /help lists the commands, and Ctrl-D leaves.")
    if current:
        _invoke(ctx, "show", [current.id])
    while True:
        try:
            line = input("> " if is_terminal else "").strip()
            if line in ("/quit", "/exit"):
                return
            current = _take_line(ctx, current, line)
        except EOFError:
            return
        except KeyboardInterrupt:
            advise("")
        except (MeshnodeError, click.ClickException) as error:
            problem = error.format_message() if isinstance(error, click.ClickException) else error
            advise(one_line(f"Error: {problem}"))


def _take_line(ctx: click.Context, current: "Chat | None", line: str) -> "Chat | None":
    """Acts on one line, and returns the conversation to go on with."""
    name, _, rest = line.partition(" ")
    if not line:
        return current
    if not name.startswith("/") or not name[1:].isalpha():  # a path is no command
        if current is None:
            current = _conversations().create(clip(one_line(mask(line)[0]), 60))
            advise(f"This is conversation {current.id}.")
        try:
            _invoke(ctx, "say", [current.id, "--", line])
        except MeshnodeError as error:
            advise(one_line(f"Error: {error}"))
    elif name[1:] not in _DIALOGUE_COMMANDS or current is None:
        advise(_DIALOGUE_HELP)
    else:
        _invoke(ctx, name[1:], [current.id, *_arguments(name, rest)])
        return _find("last") if name == "/fork" else current
    return current


def _arguments(name: str, rest: str) -> list[str]:
    """Splits a command's arguments as a shell would, except that text needs no quotes."""
    if name in ("/edit", "/prompt"):
        return ["--", *rest.split(maxsplit=int(name == "/edit"))]
    try:
        return shlex.split(rest)
    except ValueError as error:
        raise click.UsageError(str(error)) from None


def _invoke(ctx: click.Context, name: str, arguments: list[str]) -> None:
    command = chat.commands[name]
    with suppress(click.exceptions.Exit), command.make_context(name, arguments, ctx) as inner:
        command.invoke(inner)


def _transcript(turns: views.Turns, first: int = 1) -> str:
    """The turns on screen from the number `first` on, each under a heading with its state."""
    blocks = []
    for each in turns.tree.on_screen()[first - 1 :]:
        shown, options = turns.alternative(each), turns.tree.turns[each.turn]
        who = one_line(shown["author"]) if each.speaker == "user" else "agent"
        heading = [click.style(f"{each.depth}. {who}", bold=True)]
        if len(options) > 1:
            heading.append(f"[{options.index(each) + 1} of {len(options)}]")
        if each.is_reference:
            heading.append("from the original conversation")
        if (status := shown["cacheStatus"]) != "valid":
            heading.append(click.style(status, fg=_COLOURS[status]))
        elif not shown["followsSelection"]:
            heading.append(click.style("follows another alternative", dim=True))
        blocks.append(_block("  ".join(heading), each.text or shown["error"] or ""))
    return "\n\n".join(blocks)


def _prompt_text(memory: "WorkingMemory") -> str:
    """A prompt's messages, and how much of its budget they take."""
    parts = [("system", memory.system), *((m["role"], m["content"]) for m in memory.messages)]
    blocks = [_block(click.style(role, bold=True), text) for role, text in parts if text]
    left_out = f"; {count(memory.omitted_turns, 'turn')} left out" if memory.omitted_turns else ""
    return "\n\n".join([*blocks, f"{memory.tokens:,} of {memory.budget:,} tokens{left_out}"])


def _turn_at(tree: "Tree", number: int) -> str:
    """The id of the turn that `show` prints with this number."""
    if number > len(shown := tree.on_screen()):
        raise InputError(f"there is no turn {number}: the conversation has {len(shown)}")
    return shown[number - 1].turn


def _standing(header: Mapping[str, Any]) -> str:
    """Whether a conversation is shared or private, and whether it is archived."""
    state = "shared" if header["shared"] else "private"
    return f"{state}, archived" if header["status"] == "archived" else state


def _block(heading: str, text: str) -> str:
    return f"{heading}\n{textwrap.indent(printable(text), '   ')}".rstrip()
