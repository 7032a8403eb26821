"""What a caller may give `put` for a field, besides a plain JSON value."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Increment:
    """Adds to a counter, which starts at 0. Concurrent increments all count."""

    by: int = 1


@dataclass(frozen=True, slots=True, init=False)
class Add:
    """Adds JSON values to a set. An addition wins over a concurrent `Discard`."""

    members: tuple[object, ...]

    def __init__(self, *members: object) -> None:
        object.__setattr__(self, "members", members)


@dataclass(frozen=True, slots=True, init=False)
class Discard:
    """Takes values out of a set, if they are in it."""

    members: tuple[object, ...]

    def __init__(self, *members: object) -> None:
        object.__setattr__(self, "members", members)


@dataclass(frozen=True, slots=True)
class Text:
    """Makes a text read `content`. Only the words that differ are written, so edits merge."""

    content: str


@dataclass(frozen=True, slots=True)
class Splice:
    """Replaces `delete` characters of a text, from `start` on. With no `start`, it appends."""

    insert: str = ""
    start: int | None = None
    delete: int = 0


@dataclass(frozen=True, slots=True)
class Unset:
    """Removes a field. A concurrent write to it wins."""
