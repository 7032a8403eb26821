"""What an agent has been told in one conversation, and the news of notes that no longer hold."""

import os
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from hashlib import blake2b
from pathlib import Path
from typing import TYPE_CHECKING

from meshnode.base.text import clip, one_line, quoted
from meshnode.memory.contexts import SHORT_ID_DIGITS

if TYPE_CHECKING:
    from meshnode.memory.notes import Judged

_KEPT_SECONDS = 24 * 3600
_UNNAMED_SECONDS = 3600  # for an agent that does not say which conversation this is
_WITHHELD = "-"  # in place of the rest of a fingerprint
_MAX_WITHDRAWN = 4
_QUOTE_LENGTH = 160


class Told:
    """The fingerprints of the lines that an agent has had, so that it does not get them again.

    They are in a small file beside the log. Losing it costs one repeated hint. A note's fingerprint
    starts with its short id, and only its last one counts, so each change of state is news.
    """

    def __init__(self, folder: Path, conversation: str, subagent: str) -> None:
        name = f"{conversation}\0{subagent}".encode(errors="replace")
        self._path = folder / "told" / blake2b(name, digest_size=8).hexdigest()
        self._seconds = _KEPT_SECONDS if conversation else _UNNAMED_SECONDS

    def ids(self) -> set[str]:
        """The fingerprints of what the agent now believes."""
        return set(self._last().values())

    def _last(self) -> dict[str, str]:
        with suppress(OSError):
            if time.time() - self._path.stat().st_mtime < self._seconds:
                lines = self._path.read_text("latin-1").split()
                return {each[:SHORT_ID_DIGITS]: each for each in lines}
            self._path.unlink()
        return {}

    def add(self, ids: Collection[str]) -> None:
        """Records that the agent has been told the lines with these fingerprints."""
        if ids:
            with suppress(OSError):
                self._path.parent.mkdir(mode=0o700, exist_ok=True)
                with self._path.open("a") as file:
                    file.write("".join(f"{each}\n" for each in ids))

    def withdraw(self, notes: Collection["Judged"]) -> Iterator[tuple["Judged", bool]]:
        """Records that these notes are withheld. Yields those that are newly so.

        Each comes with whether the agent has been told it.
        """
        last = self._last() if notes else {}
        marks = {each.id[:SHORT_ID_DIGITS]: each for each in notes}
        fresh = {id_: each for id_, each in marks.items() if last.get(id_) != id_ + _WITHHELD}
        self.add([id_ + _WITHHELD for id_ in fresh])
        return ((each, id_ in last) for id_, each in fresh.items())

    def clear(self) -> None:
        """Forgets this conversation's hints, and those of conversations that have ended."""
        with suppress(OSError):
            self._path.unlink(missing_ok=True)
            for entry in os.scandir(self._path.parent):
                if time.time() - entry.stat().st_mtime > _KEPT_SECONDS:
                    os.unlink(entry)


def withdrawn(notes: Collection["Judged"]) -> str:
    """Tells that some notes which the agent has had no longer hold. It does not repeat them."""
    lines = []
    for note in notes:
        fact = f"gone: {note.detail}" if note.state == "gone" else note.detail
        lines.append(one_line(f"- note {note.id[:SHORT_ID_DIGITS]} ({fact})"))
    return _block("Told earlier, and no longer true", lines)


def removed(file: str, notes: Collection["Judged"]) -> str:
    """Tells the agent of the notes on the code that its edit has removed."""
    lines = []
    for note in notes:
        quote = quoted(clip(one_line(note.text), _QUOTE_LENGTH))
        credit = f"{note.author}, {note.id[:SHORT_ID_DIGITS]}; gone"
        lines.append(f"- {one_line(note.symbol or file)}: {quote} ({one_line(credit)})")
    heading = (
        f"Your edit of {one_line(file)} removed the code of these notes, which are now withheld."
        " If one still applies elsewhere, write it there, replacing this one"
    )
    return _block(heading, lines)


def _block(heading: str, lines: list[str]) -> str:
    more = [f"- {len(lines) - _MAX_WITHDRAWN} more"] if len(lines) > _MAX_WITHDRAWN else []
    return "\n".join([f"{heading}:", *lines[:_MAX_WITHDRAWN], *more]) if lines else ""
