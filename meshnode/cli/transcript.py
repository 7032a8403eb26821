"""A conversation as a terminal shows it. Text is indented, so that none can pose as a heading."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from meshnode.base.text import count, one_line, printable
from meshnode.errors import InputError

if TYPE_CHECKING:
    from meshnode.conversations import Tree, WorkingMemory
    from meshnode.conversations.views import Turns

_COLOURS = {"stale": "yellow", "failed": "red", "generating": "cyan"}


def of(turns: "Turns", first: int = 1) -> str:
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


def prompt(memory: "WorkingMemory") -> str:
    """A prompt's messages, and how much of its budget they take."""
    parts = [("system", memory.system), *((m["role"], m["content"]) for m in memory.messages)]
    blocks = [_block(click.style(role, bold=True), text) for role, text in parts if text]
    left_out = f"; {count(memory.omitted_turns, 'turn')} left out" if memory.omitted_turns else ""
    return "\n\n".join([*blocks, f"{memory.tokens:,} of {memory.budget:,} tokens{left_out}"])


def turn_at(tree: "Tree", number: int) -> str:
    """The id of the turn that `show` prints with this number."""
    if number > len(shown := tree.on_screen()):
        raise InputError(f"there is no turn {number}: the conversation has {len(shown)}")
    return shown[number - 1].turn


def standing(header: Mapping[str, Any]) -> str:
    """Whether a conversation is shared or private, and whether it is archived."""
    state = "shared" if header["shared"] else "private"
    return f"{state}, archived" if header["status"] == "archived" else state


def _block(heading: str, text: str) -> str:
    return f"{heading}\n{textwrap.indent(printable(text), '   ')}".rstrip()
