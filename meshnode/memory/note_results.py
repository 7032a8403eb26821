"""A note as users get it, and the answer to writing one."""

from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any

from meshnode.base import times
from meshnode.base.text import clip, count, one_line

ID_DIGITS = 12

_MAX_LINE_TEXT = 400


@dataclass(frozen=True, slots=True)
class Note:
    """A note or a decision, as it stands in this work tree. `str()` gives it on one line."""

    id: str
    subject: str  # a file, a folder, a glob or a concept, under the name that it has now
    symbol: str | None
    text: str
    author: str
    at: datetime  # when it was written
    state: str  # current, changed, gone, unmerged, replaced or forgotten
    detail: str  # the fact behind the state, or a reason to doubt a current note
    kind: str  # note, decision or abandoned
    private: bool
    conflicts: tuple[str, ...]  # the ids of other notes that replace the same one
    duplicates: tuple[str, ...]  # the ids of notes that say the same, and are not listed

    def __str__(self) -> str:
        facts = [self.kind, self.author, f"{self.at:%Y-%m-%d}", *["private"] * self.private]
        is_told = self.detail.startswith(self.state)
        state = self.detail if is_told else ": ".join(filter(None, (self.state, self.detail)))
        if self.conflicts:
            state += f"; conflicts with {_short(self.conflicts)}"
        said = f'{_place(self.subject, self.symbol)}: "{clip(self.text, _MAX_LINE_TEXT)}"'
        return one_line(f"{self.id[:ID_DIGITS]} [{state}] {said} ({', '.join(facts)})")

    def to_json(self) -> dict[str, object]:
        """The note as `meshnode notes --json` prints it."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return values | {"at": times.format_time(times.from_datetime(self.at))}


@dataclass(frozen=True, slots=True)
class SavedNote:
    """What came of writing a note. `str()` gives what its writer should read."""

    id: str
    subject: str  # what it was attached to
    symbol: str | None
    scope: str  # what the subject is: file, folder, glob or concept
    warning: str = ""  # such as that the path does not exist
    replaced: tuple[str, ...] = ()  # ids
    similar: tuple[Note, ...] = ()  # the others on that subject that it may repeat or contradict

    def __str__(self) -> str:
        place = _place(self.subject, self.symbol) + ("/" if self.scope == "folder" else "")
        lines = [f"Attached to {place if self.scope == 'file' else f'the {self.scope} {place}'}."]
        if self.replaced:
            lines[0] += f" It replaces {_short(self.replaced)}."
        if self.warning:
            lines.append(f"Warning: {self.warning}{'' if self.warning.endswith('?') else '.'}")
        if self.similar:
            lines.append(f"{count(len(self.similar), 'similar note')}; replace what is outdated:")
            lines += [f"- {each}" for each in self.similar]
        return "\n".join(map(one_line, lines))

    def to_json(self) -> dict[str, object]:
        """The answer as `meshnode learn --json` prints it."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return values | {"similar": [each.to_json() for each in self.similar]}


def note_from_json(values: dict[str, Any]) -> Note:
    """Rebuilds a note from its JSON, as an ephemeral node receives it."""
    known = {each.name: values[each.name] for each in fields(Note)}
    known |= {name: tuple(values[name]) for name in ("conflicts", "duplicates")}
    known["at"] = datetime.fromisoformat(values["at"])
    return Note(**known)


def _place(subject: str, symbol: str | None) -> str:
    return f"{subject}::{symbol}" if symbol else subject


def _short(ids: tuple[str, ...]) -> str:
    return ", ".join(each[:ID_DIGITS] for each in ids)
