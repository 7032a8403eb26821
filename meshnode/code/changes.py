"""What a writer's branch had changed, in a form that another tree can look for.

A squash or a rebase gives a change a new commit id, and keeps its lines. So a change is recorded
as *marks*: short hashes of some lines that it added to a file, or else of some that it removed.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from meshnode.base.hashes import blake2b

MAX_MARKS = 12

_WORD = re.compile(rb"\w")


class Change(NamedTuple):
    """How a branch had changed one file."""

    file: str
    added: list[str]  # marks of lines that are new
    removed: list[str]  # marks of lines that were taken out, if none is new
    names: tuple[str, ...] = ()  # identifiers that it coined, which outlive an edit of their line

    def is_in(self, content: bytes | None) -> bool:
        """Whether a version of the file has any of this change."""
        if has_any(content, self.names):
            return True
        present = marks(content)
        return not present.isdisjoint(self.added) or not present.issuperset(self.removed)


def between(file: str, before: bytes | None, after: bytes | None) -> Change | None:
    """The change from one version to another, or None if only the layout differs."""
    old, new = ({*(each or b"").splitlines()} for each in (before, after))
    mark_of = {line: _mark(line) for line in old | new}
    added = _sample(new, old, mark_of)
    removed = [] if added else _sample(old, new, mark_of)
    return Change(file, added, removed) if added or removed else None


def has_any(content: bytes | None, names: tuple[str, ...]) -> bool:
    """Whether a text holds any of these names, as a whole word."""
    choices = b"|".join(re.escape(name.encode()) for name in names)
    return bool(names and content and re.search(rb"\b(?:%b)\b" % choices, content))


@lru_cache(4)  # each note on a file asks for the same ones
def marks(content: bytes | None) -> frozenset[str]:
    """The marks of all lines that have a word in them."""
    return frozenset(map(_mark, {*(content or b"").splitlines()})) - {""}


def _mark(line: bytes) -> str:
    """A hash that ignores what formatters change, and is too short to give the line away."""
    bare = line.translate(None, b" \t'\",;")
    return blake2b(bare, digest_size=3).hexdigest() if _WORD.search(bare) else ""


def _sample(ours: set[bytes], theirs: set[bytes], mark_of: dict[bytes, str]) -> list[str]:
    """The marks of the longest lines that only `ours` has. Those seldom turn up by chance."""
    from meshnode.base.secrets import mask

    known = {"", *map(mark_of.__getitem__, theirs)}
    lines = {line.strip() for line in ours - theirs if mark_of[line] not in known}
    longest = sorted(lines, key=lambda line: (-len(line), line))[:MAX_MARKS]
    telling = [line for line in longest if len(line) >= 20] or longest
    return sorted({_mark(line) for line in telling if not mask(line.decode(errors="replace"))[1]})
