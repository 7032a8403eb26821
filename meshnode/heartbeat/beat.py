"""All that an enzyme is given besides its impulse."""

from collections.abc import Callable
from datetime import datetime, timedelta
from functools import cached_property

from meshnode.base import times
from meshnode.base.text import clip
from meshnode.feed import activity
from meshnode.feed.activity import Activity
from meshnode.heartbeat import ledger, paths
from meshnode.heartbeat.ledger import BeatRecord
from meshnode.heartbeat.queue import Waiting
from meshnode.heartbeat.stage import Stage
from meshnode.heartbeat.staged_parts import (
    StagedMail,
    StagedMemory,
    StagedOperations,
    StagedRecords,
)

_MAX_NOTE_LENGTH = 500


class Beat:
    """What an enzyme reads and writes the node through.

    Reads see the node as it was when the beat began. Writes show from the next beat on. `attempt`
    counts this enzyme's tries at this impulse, from 1.
    """

    def __init__(self, stage: Stage, attempt: int) -> None:
        self._stage = stage
        self.attempt = attempt

    @property
    def number(self) -> int:
        """The beat's number, counted from 1 on each node."""
        return self._stage.moment.number

    @property
    def at(self) -> datetime:
        """The beat's wall clock. Use it instead of the system's, and a replay will agree."""
        return times.to_datetime(self._stage.moment.at)

    @cached_property
    def memory(self) -> StagedMemory:
        """The node's memory."""
        return StagedMemory(self._stage)

    @cached_property
    def records(self) -> StagedRecords:
        """The node's records."""
        return StagedRecords(self._stage)

    @cached_property
    def operations(self) -> StagedOperations:
        """The node's operations."""
        return StagedOperations(self._stage)

    @cached_property
    def mail(self) -> StagedMail:
        """The node's mail."""
        return StagedMail(self._stage)

    def event(self, id: str) -> Activity:
        """Returns the event with this id, such as the `name` of an impulse from the log."""
        return activity.find(self._stage.parts.team, id)

    def earlier(self, number: int) -> BeatRecord | None:
        """Returns an earlier beat, or None if the ledger no longer has it."""
        with self._stage.parts.team.log.reading() as db:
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
        """Queues an impulse for the next beat, or for the first one `after` that time.

        Of the impulses that wait with one `key`, only the earliest is kept.
        """
        impulse = paths.impulse(signal, target)
        due_at = self._stage.moment.at + times.span(after) if after else 0
        note = f"emit {impulse} after {after}" if after else f"emit {impulse}"
        self._stage.emit(Waiting(impulse, due_at, key and paths.check(key)), note)

    def note(self, text: str) -> None:
        """Adds a line to the ledger."""
        self._stage.notes.append(clip(str(text), _MAX_NOTE_LENGTH))

    def effect(self, note: str, action: Callable[[], object]) -> None:
        """Calls `action` after the beat has committed: at most once, and never in a replay."""
        self.note(note)
        self._stage.effects.append(action)


class BuiltInBeat(Beat):
    """The beat as meshnode's own enzymes know it, with what they need beneath the public API."""

    def __init__(self, stage: Stage, attempt: int) -> None:
        super().__init__(stage, attempt)
        self.team = stage.parts.team  # in a replay, that of a copy of the node
        self.now = stage.moment.at
        self.write = stage.write
