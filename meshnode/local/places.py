"""Which node and work tree a command is about. The files that it names decide, if it names any."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from meshnode.base import git
from meshnode.errors import InputError
from meshnode.local.folder import Folder, current_folder


class Place(NamedTuple):
    """A node's folder, and the work tree in which to use it."""

    folder: Folder
    work_tree: Path | None = None  # None for that of the current folder


class Name(NamedTuple):
    """A name as its node takes it, and its place. Only the name of a file or folder has one."""

    text: str
    place: Place | None


def here(chosen: str | None) -> Place:
    """Returns the place of the current folder. `chosen` is the folder that `--dir` names."""
    top = git.nearest_top(current_folder())
    if top and git.superproject(top) and (found := Folder.of_file(current_folder(), chosen)):
        return Place(*found)
    return Place(Folder.find(chosen))


def resolve(name: str, chosen: str | None) -> Name:
    """Finds the place of a name, which may be a path that ends in `::SYMBOL` or `:LINE`."""
    if chosen and Folder(Path(chosen)).is_personal:  # its names belong to no work tree
        return Name(name, None)
    file, _, line = name.rpartition(":")
    file = file if line.isdecimal() and file else name.partition("::")[0]
    path = Path(os.path.normpath(current_folder() / file))
    is_path = file.startswith(("/", "./", "../")) or (
        ("." in file or "/" in file) and os.path.exists(file)
    )
    if (is_path or "/" in file) and "\0" not in file:
        owner = _owner(path, chosen)
        if owner and owner != _owner(current_folder(), chosen):
            return Name(_spelled(path, name, file, owner[1]), Place(*owner))
    if not is_path:
        return Name(name, None)
    place = here(chosen)
    top = place.work_tree or place.folder.work_tree()
    if top and current_folder() != top and path.is_relative_to(top.resolve()):
        return Name(_spelled(path, name, file, top.resolve()), place)
    return Name(name, place)


def as_path(name: str) -> str:
    """Spells a name that can only be a path so that `resolve` takes it from the current folder.

    It stays relative to the top of the work tree if its first part exists there and not here.
    """
    top, first = git.nearest_top(current_folder()), name.partition("/")[0]
    if not name.strip() or os.path.isabs(name) or top in (None, current_folder()):
        return name
    is_from_top = not os.path.lexists(first) and os.path.lexists(f"{top}/{first}")
    return name if is_from_top else f"./{name}"


def shared_by(names: Iterable[Name], chosen: str | None) -> Place:
    """Returns the one place of some names. Raises InputError if they have several."""
    found = {each.place: each.text for each in names if each.place}
    if len(found) > 1:
        first, second, *_ = found.values()
        raise InputError(f"{first} and {second} are in different work trees; name files of one")
    return next(iter(found), None) or here(chosen)


def by_place(names: Iterable[Name], chosen: str | None) -> dict[Place, list[str]]:
    """Sorts names by their places. Those that have none go to the current folder's."""
    groups: dict[Place, list[str]] = {}
    for each in names:
        groups.setdefault(each.place or here(chosen), []).append(each.text)
    return groups


def _owner(path: Path, chosen: str | None) -> tuple[Folder, Path] | None:
    """As `Folder.of_file`, but the current repository needs no node: a job's has none."""
    if found := Folder.of_file(path, chosen):
        return Folder(found[0].path.resolve()), found[1].resolve()
    top, current = git.nearest_top(path), git.nearest_top(current_folder())
    if top and current and git.named_common_directory(top) == git.named_common_directory(current):
        return Folder.find(chosen), top.resolve()
    return None


def _spelled(path: Path, name: str, file: str, top: Path) -> str:
    """Returns `name`, whose `file` is at `path`, so that it means the same from any folder."""
    if rest := name.removeprefix(file):  # the node takes only a bare path for an absolute one
        inside = path if path.is_relative_to(top) else path.parent.resolve() / path.name
        return os.path.relpath(inside, top) + rest
    return f"{path}/" if file.endswith("/") else str(path)
