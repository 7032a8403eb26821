"""What every command shares: finding the node, `--json`, and the two output streams."""

import json
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any

import click

from meshnode.base import times
from meshnode.base.text import clip, for_personal_node, one_line
from meshnode.errors import InputError, NotFoundError, SecretWarning
from meshnode.local import places
from meshnode.local.folder import Folder
from meshnode.mesh.addresses import Address

if TYPE_CHECKING:
    from meshnode.ephemeral import EphemeralNode
    from meshnode.node.api import Node
    from meshnode.node.personal import PersonalNotes

MOMENT = "{:%Y-%m-%d %H:%M:%S}Z"

_MAX_CHARACTERS_PER_CELL = 8  # combining marks have no width, so they need a bound of their own

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


class Parsed(click.ParamType[Any]):
    """An argument that one of our own parsers reads. What it refuses is wrong usage."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except InputError as error:
            self.fail(f"{error}.", param, ctx)


class _Name(Parsed):
    """The name of a file, module or concept. The shell completes it as a file."""

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> Any:
        return click.Path().shell_complete(ctx, param, incomplete)


def _parse_seconds(text: str) -> float:
    is_bare = re.fullmatch(r"[0-9]{1,9}(\.[0-9]*)?|\.[0-9]+", text.strip())
    return float(text) if is_bare else times.parse_duration(text) / times.SECOND


def _resolve(name: str) -> str:
    """Returns a name as its node takes it, and notes its place, which decides what node opens."""
    given_names().append(resolved := places.resolve(name, chosen_folder()))
    return resolved.text


def _resolve_path(path: str) -> str:
    return _resolve(places.as_path(path))


ADDRESS = Parsed("HOST:PORT", Address.parse)
DURATION = Parsed("DURATION", times.parse_duration)
SECONDS = Parsed("DURATION", _parse_seconds)  # of a --timeout, which may also be a bare number
NAME = _Name("NAME", _resolve)
PATH = _Name("PATH", _resolve_path)  # a name that can only be a path, and need not exist


def chosen_folder() -> str | None:
    """The folder that `--dir` or `--personal` names, if one was given."""
    options = click.get_current_context().find_root().params
    folder: str | None = options.get("folder")
    return str(Folder.personal().path) if options.get("personal") else folder


def is_personal() -> bool:
    """Whether the command is for the personal node, by `--personal` or by its path."""
    return bool(chosen := chosen_folder()) and Folder.find(chosen).is_personal


def create_if_personal() -> None:
    """Creates the personal node for a first note. Unlike a repository's, it has no team to join."""
    from meshnode.node.api import Node

    if is_personal() and not (folder := Folder.find(chosen_folder())).has_node:
        Node.init(folder.path).close()
        advise(one_line(f"Created your personal node in {folder.path}"))


def personal_alone() -> "PersonalNotes | None":
    """Returns the personal notes if they are all that there is: this place has no node or job."""
    from meshnode.node import personal

    return personal.in_place_of(places.here(chosen_folder()).folder, chosen_folder())


def given_names() -> list[places.Name]:
    """The command's arguments of the type NAME."""
    names: list[places.Name] = click.get_current_context().meta.setdefault("meshnode.names", [])
    return names


def open_node(place: places.Place | None = None) -> "Node":
    """Opens the node for the length of the command: by default, that of the files it names."""
    from meshnode.node.api import Node

    folder, work_tree = place or places.shared_by(given_names(), chosen_folder())
    try:
        node = Node.open(folder.path, work_tree=work_tree)
    except NotFoundError as error:
        if os.environ.get("MESHNODE_INVITE"):
            raise NotFoundError(f"{error}; MESHNODE_INVITE does not serve this command") from None
        raise
    context = click.get_current_context()
    context.with_resource(node)
    context.with_resource(node.remote.sending_writes())
    return node


def open_any_node(place: places.Place | None = None) -> "Node | EphemeralNode":
    """Opens the node, or an ephemeral one if MESHNODE_INVITE holds an ephemeral token.

    The token wins over any node but one that `--dir` names.
    """
    if not os.environ.get("MESHNODE_INVITE"):
        return open_node(place)
    from meshnode.ephemeral.opening import open_invited

    place = place or places.shared_by(given_names(), chosen_folder())
    node = open_invited(place, is_chosen=bool(chosen_folder()))
    click.get_current_context().call_on_close(node.close)
    return node


def open_for_writing() -> "Node":
    """Opens the node. If the command writes for a team that it is cut off from, that is said."""
    node = open_node()
    click.get_current_context().with_resource(_warning_if_cut_off(node))
    return node


def open_any_for_writing() -> "Node | EphemeralNode":
    """As `open_for_writing`, for a command that `open_any_node` serves."""
    from meshnode.node.api import Node

    if isinstance(node := open_any_node(), Node):
        click.get_current_context().with_resource(_warning_if_cut_off(node))
    return node


@contextmanager
def _warning_if_cut_off(node: "Node") -> Iterator[None]:
    """Says where the block's shared writes are, if it made some and the node is cut off."""
    before = node.heads()
    yield
    if node.heads() != before and (sharing := node.sharing()).cut_off:
        advise(f"Saved {sharing}.")


def report(as_json: bool, value: object, text: str) -> None:
    """Prints a result. Users' text in `text` must have gone through `text.one_line`."""
    if as_json:
        click.echo(json.dumps(value, indent=2, default=_as_json))
    elif text:
        click.echo(addressed(text))


def identity(node: "Node") -> dict[str, str]:
    """Returns what `--json` prints of a node that was just created or restored."""
    return {"name": node.name, "node": node.id, "mesh": node.mesh, "path": str(node.path)}


def _as_json(value: object) -> object:
    if isinstance(value, datetime):
        return times.format_time(times.from_datetime(value))
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    raise TypeError(f"{type(value).__name__} has no JSON form")


def table(
    rows: Sequence[Sequence[str]], heading: Sequence[str] = (), colours: Mapping[str, str] = {}
) -> str:
    """Lays out rows in columns, aligned by their width on a terminal, where `漢` takes two cells.

    Each cell is made safe to show. `colours` gives the colour of each cell with that text; click
    drops it when the output is not a terminal.
    """
    from rich.cells import cell_len

    def pad(cell: str, width: int) -> str:
        styled = click.style(cell, fg=colours[cell]) if cell in colours else cell
        return styled + " " * (width - cell_len(cell))

    cells = [[one_line(cell) for cell in row] for row in ([heading, *rows] if heading else rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(pad, row, widths)).rstrip() for row in cells]
    if heading:
        lines[0] = click.style(lines[0], dim=True)
    return "\n".join(lines)


def shorten(text: str, width: int) -> str:
    """Cuts text to `width` terminal cells, ending in `...`. No emoji or accent is cut in two."""
    from rich.cells import cell_len, chop_cells

    text = clip(text, _MAX_CHARACTERS_PER_CELL * width)
    return text if cell_len(text) <= width else chop_cells(text, width - 3)[0] + "..."


@contextmanager
def advising_of_secrets() -> Iterator[None]:
    """Says each `SecretWarning` of the block as plain advice, once the block has succeeded."""
    with warnings.catch_warnings(record=True, action="always", category=SecretWarning) as caught:
        yield
    for message in dict.fromkeys(str(each.message) for each in caught):
        advise(one_line(message))


def advise(text: str) -> None:
    """Prints progress or a next step, away from the result."""
    click.echo(addressed(text), err=True)


def addressed(advice: str) -> str:
    """Adds `--personal` to the commands that some advice names, if this command had it."""
    context = click.get_current_context(silent=True)
    if not (context and context.find_root().params.get("personal")):
        return advice
    return for_personal_node(advice)
