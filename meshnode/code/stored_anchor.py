"""An anchor's fields, and its JSON form, which may come from a peer. It is names and hashes."""

import re
from typing import Any, NamedTuple

from meshnode.code.changes import MAX_MARKS, Change
from meshnode.code.tree import is_commit, is_inside

MAX_NAMES = 16
MAX_CHANGES = 8

_MAX_TEXT_LENGTH = 300


class Anchor(NamedTuple):
    """What the code was like when a note was written."""

    scope: str = "file"  # as in `Subject`
    symbol: str = ""
    fingerprint: str = ""  # of the symbol
    body: str = ""  # the same without its name; empty if it is too trivial to be recognised
    variant: str = ""  # which of the file's symbols of that name, if there were several
    twins: tuple[str, ...] = ()  # the file's other symbols with that body
    former: str = ""  # the file that had the symbol, if the branch had moved it
    passage: str = ""  # the fingerprint of lines outside any symbol
    identifiers: tuple[str, ...] = ()  # those that the text cites; for a concept, paths too
    partial: bool = False  # whether the parser understood only part of the file
    branch: str = ""
    commit: str = ""
    tree: str = ""  # the key of the writer's work tree
    dirty: bool = False  # whether anything in the tree was uncommitted
    base: str = ""  # the commit at which the branch left the main line
    changes: tuple[Change, ...] = ()  # what the branch had changed of the subject
    before: tuple[str, ...] = ()  # the symbol's fingerprints before those changes
    uncommitted: bool = False  # whether `commit` lacks those changes
    cited: tuple[tuple[str, str], ...] = ()  # other names in the text, each with a file that had it
    side: bool = False  # whether `branch` is another than the main line
    planned: tuple[str, ...] = ()  # names in the text that no code had yet, on a side branch
    work: tuple[Change, ...] = ()  # some of what a side branch had committed, on any subject

    def to_json(self) -> dict[str, Any]:
        """The fields that are set."""
        nested = {
            "changes": [_set_fields(each._asdict()) for each in self.changes],
            "work": [_set_fields(each._asdict()) for each in self.work],
            "cited": [list(each) for each in self.cited],
        }
        return _set_fields(self._asdict() | nested) | {"dirty": self.dirty}


def _set_fields(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in fields.items()
        if value
    }


def from_json(value: object) -> Anchor | None:
    """Reads an anchor. What is malformed is left out, and what is too long is cut."""
    if not isinstance(value, dict):
        return None
    pairs = map(_texts, _list(value.get("cited"), MAX_NAMES))
    names = _texts(value.get("identifiers"))
    return Anchor(
        scope=_text(value.get("scope")) or "file",
        symbol=_text(value.get("symbol")),
        fingerprint=_text(value.get("fingerprint")),
        body=_text(value.get("body")),
        variant=_text(value.get("variant")),
        twins=_texts(value.get("twins")),
        former=_text(value.get("former")),
        passage=_text(value.get("passage")),
        identifiers=tuple(name for name in names if re.fullmatch(r"[\w$./-]+", name)),
        partial=value.get("partial") is True,
        branch=_text(value.get("branch")),
        commit=value["commit"] if is_commit(value.get("commit")) else "",
        tree=_text(value.get("tree")),
        dirty=value.get("dirty") is True,
        base=value["base"] if is_commit(value.get("base")) else "",
        changes=_changes(value.get("changes")),
        before=_texts(value.get("before")),
        uncommitted=value.get("uncommitted") is True,
        cited=tuple((each[0], each[1]) for each in pairs if len(each) == 2 and _is_name(each[0])),
        side=value.get("side") is True and bool(_text(value.get("branch"))),
        planned=tuple(filter(_is_name, _texts(value.get("planned")))),
        work=_changes(value.get("work")),
    )


def _changes(value: object) -> tuple[Change, ...]:
    return tuple(
        Change(
            each["file"],
            _marks(each.get("added")),
            _marks(each.get("removed")),
            _texts(each.get("names")),
        )
        for each in _list(value, MAX_CHANGES)
        if isinstance(each, dict) and isinstance(each.get("file"), str) and is_inside(each["file"])
    )


def _is_name(text: str) -> bool:
    return re.fullmatch(r"\w+", text) is not None


def _text(value: object) -> str:
    is_sound = isinstance(value, str) and len(value) <= _MAX_TEXT_LENGTH and value.isprintable()
    return str(value) if is_sound else ""


def _list(value: object, limit: int) -> list[Any]:
    return value[:limit] if isinstance(value, list) else []


def _texts(value: object, limit: int = MAX_NAMES) -> tuple[str, ...]:
    return tuple(filter(None, map(_text, _list(value, limit))))


def _marks(value: object) -> list[str]:
    return list(_texts(value, MAX_MARKS))
