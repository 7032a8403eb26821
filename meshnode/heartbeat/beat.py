"""All that an enzyme is given besides its impulse."""

from collections.abc import Callable
from datetime import datetime, timedelta
from functools import cached_property
from typing import TYPE_CHECKING

from meshnode import times
from meshnode.heartbeat import ledger, paths
from meshnode.heartbeat.ledger import BeatRecord
from meshnode.heartbeat.queue import Waiting
from meshnode.heartbeat.stage import Moment, Parts, Stage
from meshnode.heartbeat.staged import StagedMail, StagedMemory, StagedOperations, StagedRecords
from meshnode.text import clip

if TYPE_CHECKING:
    from meshnode.activity import Activity

_MAX_NOTE_LENGTH = 500


class Beat:
    """Reads see the node as it was when the beat began. Writes show from the next beat on."""

    def __init__(self, parts: Parts, moment: Moment, attempt: int) -> None:
        self._parts = parts
        self._moment = moment
        self._stage = Stage()
        self.attempt = attempt

    @property
    def number(self) -> int:
        return self._moment.number

    @property
    def at(self) -> datetime:
        """The beat's wall clock. Use it instead of the system's, and a replay will agree."""
        return times.to_datetime(self._moment.at)

    @cached_property
    def memory(self) -> StagedMemory:
        return StagedMemory(self._parts, self._moment, self._stage)

    @cached_property
    def records(self) -> StagedRecords:
        return StagedRecords(self._parts, self._moment, self._stage)

    @cached_property
    def operations(self) -> StagedOperations:
        return StagedOperations(self._parts, self._moment, self._stage)

    @cached_property
    def mail(self) -> StagedMail:
        return StagedMail(self._parts, self._moment, self._stage)

    def event(self, id: str) -> "Activity":
        from meshnode import activity

        return activity.find(self._parts.team, id)

    def earlier(self, number: int) -> BeatRecord | None:
        """An earlier beat, if the ledger still has it."""
        with self._parts.team.log.reading() as db:
            found = ledger.between(db, number, min(number, self.number - 1))
        return found[0][0] if found else None

    def emit(
        self,
        signal: str,
        target: str = "",
        *,
        after: timedelta | None = None,
        key: str | None = None,
    ) -> None:
        """For the next beat, or the first one `after` that time.

        Of the impulses that wait with one `key`, only the earliest is kept.
        """
        impulse = paths.impulse(signal, target)
        due_at = self._moment.at + times.span(after) if after else 0
        note = f"emit {impulse} after {after}" if after else f"emit {impulse}"
        self._stage.emit(Waiting(impulse, due_at, key and paths.check(key)), note)

    def note(self, text: str) -> None:
        """Adds a line to the ledger."""
        self._stage.notes.append(clip(str(text), _MAX_NOTE_LENGTH))

    def effect(self, note: str, action: Callable[[], object]) -> None:
        """Calls `action` after the beat has committed: at most once, and never in a replay."""
        self.note(note)
        self._stage.effects.append(action)
