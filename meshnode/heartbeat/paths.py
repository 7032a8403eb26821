"""Signals and targets are paths. An impulse is one of each: what happened, and where."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from meshnode.base.text import describe
from meshnode.errors import InputError

MAX_PATH_LENGTH = 2048

ROOT = "/"


class Impulse(NamedTuple):
    """What happened, as a signal, and where, as a target. Either path may be empty."""

    signal: str
    target: str = ""

    @property
    def name(self) -> str:
        """The last part of the target, such as an event's id."""
        return self.target.rpartition("/")[2]

    def __str__(self) -> str:
        return " ".join(filter(None, self))


def check(path: object) -> str:
    """Returns a path in its one spelling: a slash in front and none behind. Empty stays empty."""
    if not isinstance(path, str) or len(path) > MAX_PATH_LENGTH:
        raise InputError(
            f"a path is text of up to {MAX_PATH_LENGTH:,} characters, not {describe(path)}"
        )
    if not path.isascii() and path != path.encode(errors="replace").decode():
        raise InputError("a path is not valid Unicode (it has a lone surrogate)")
    return path and "/" + path.strip("/")


def check_name(name: object) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[\w.:-]{1,128}", name):
        raise InputError(f"{describe(name)} is not a name; use up to 128 letters, digits and _.:-")
    return name


def impulse(signal: object, target: object) -> Impulse:
    checked = Impulse(check(signal), check(target))
    if not any(checked):
        raise InputError("an impulse needs a signal or a target, such as /build/done")
    return checked


def top(path: str) -> str:
    return path.split("/", 2)[1]


def ancestry(path: str) -> Iterator[str]:
    """Yields the root, each path on the way down, and the path itself."""
    yield ROOT
    end = 0
    while (end := path.find("/", end + 1)) > 0:
        yield path[:end]
    if path != ROOT:
        yield path
