"""All that an enzyme is given besides its impulse.

An enzyme sees the node's parts *staged*: reads are as of the beat's start, and writes wait. A
*stage* holds what one enzyme's turn leaves to be done when its beat commits.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property
from hashlib import blake2b
from typing import TYPE_CHECKING, Any

from meshnode.base import times
from meshnode.base.text import clip, count
from meshnode.errors import InputError
from meshnode.feed import activity
from meshnode.feed.activity import Activity
from meshnode.heartbeat import ledger, paths
from meshnode.heartbeat.budget import Cause
from meshnode.heartbeat.ledger import BeatRecord
from meshnode.heartbeat.operations import Operation, Operations
from meshnode.heartbeat.queue import Waiting
from meshnode.log.events import Event
from meshnode.mail.api import Mail, Message
from meshnode.memory import Context, Ingested, Memory
from meshnode.memory.lines_of_work import Work
from meshnode.memory.outcomes import Unresolved
from meshnode.memory.writer import Intake
from meshnode.records import Record, Records
from meshnode.records.store import LogStore
from meshnode.team.membership import Team

if TYPE_CHECKING:
    from meshnode.memory import Hit
    from meshnode.memory.query.hints import Hint

MAX_EMITTED = 50_000
MAX_WRITES = 1024


@dataclass(frozen=True, slots=True)
class Parts:
    """What enzymes read and write of a node."""

    team: Team
    memory: Memory
    records: Records
    mail: Mail


@dataclass(slots=True)
class Moment:
    """A beat's number and wall clock. Its writes are a microsecond apart, in their order."""

    number: int
    at: int
    ticks: int = 0

    def tick(self) -> int:
        self.ticks += 1
        return self.at + self.ticks


@dataclass(slots=True)
class Stage:
    """What one turn reads from, and the impulses, writes and effects that it has asked for."""

    parts: Parts
    moment: Moment
    notes: list[str] = field(default_factory=list)
    emitted: list[Waiting] = field(default_factory=list)
    writes: list[Callable[[Cause], object]] = field(default_factory=list)
    effects: list[Callable[[], object]] = field(default_factory=list)
    results: int = 0  # the impulses that may come of it

    def emit(self, waiting: Waiting, note: str) -> None:
        if len(self.emitted) == MAX_EMITTED:
            raise InputError(f"an enzyme emits at most {MAX_EMITTED:,} signals in one turn")
        self.emitted.append(waiting)
        self.notes.append(note)
        self.results += 1

    def write(
        self, note: str, content: object, action: Callable[[Cause], object], events: int = 1
    ) -> None:
        """Has `action` run when the beat commits, where it may write this many `events`.

        The ledger gets `note`, and a digest of `content` by which a replay can tell a difference.
        """
        if len(self.writes) == MAX_WRITES:
            raise InputError(f"an enzyme writes at most {MAX_WRITES:,} times in one turn")
        self.writes.append(action)
        self.notes.append(f"{note} #{blake2b(ascii(content).encode(), digest_size=4).hexdigest()}")
        self.results += events


class StagedMemory(Intake):
    """`beat.memory`: reads as of the beat's start, and writes when the beat commits."""

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage.moment.tick, lambda: stage.parts.memory.work_tree)
        self._memory, self._log, self._stage = stage.parts.memory, stage.parts.team.log, stage
        self._at = times.to_datetime(stage.moment.at)

    def _append(self, events: Sequence[Event]) -> Ingested:
        note = events[0].kind if len(events) == 1 else count(len(events), "occurrence")
        ids = [event.id for event in events]
        self._stage.write(f"write {note}", ids, lambda _: self._log.append(events), len(events))
        return Ingested(len(events), 0)

    def _append_note(self, event: Event, replaces: Sequence[str]) -> list[str]:
        events, ids = [event], [event.id.hex()]
        if replaces:
            events, ids = self._memory._plan_note(event, replaces)  # noqa: SLF001
        self._append(events)
        return ids

    def context(
        self,
        name: str,
        *,
        kind: str | None = None,
        depth: int = 1,
        budget: int | None = None,
        at: datetime | str | None = None,
        all: bool = False,
    ) -> Context:
        """Returns what is known about a name, as `Memory.context` does."""
        return self._memory.context(
            name, kind=kind, depth=depth, budget=budget, at=at or self._at, all=all
        )

    def related(self, name: str, limit: int = 10) -> list[str]:
        """Returns the files that go with a name, as `Memory.related` does."""
        return self._memory.related(name, limit, self._at)

    def hint(self, *files: str) -> "Hint":
        """Returns what an agent is told about some files, as `Memory.hint` does."""
        return self._memory.hint(*files, at=self._at)

    def briefing(self) -> "Hint":
        """Returns what an agent is told at its start, as `Memory.briefing` does."""
        return self._memory.briefing(self._at)

    def search(self, query: str, *, limit: int = 10) -> "list[Hit]":
        """Searches the log by words, as `Memory.search` does."""
        return self._memory.search(query, limit=limit, by_meaning=False, with_documents=False)

    def broken_by(self, tasks: Iterable[str]) -> dict[str, list[str]]:
        """Returns the files that have broken each task, as `Memory.broken_by` does."""
        return self._memory.broken_by(tasks)

    def failures_to_resolve(self, work: Work | None) -> list[Unresolved]:
        """Returns what a run may resolve, as `Memory.failures_to_resolve` does."""
        return self._memory.failures_to_resolve(work)

    def failures(self, task: str) -> dict[str, int]:
        """The files with a live caution from a CI task, each with its failures of the last week."""
        return self._memory.failures(task, self._at)

    def faded(self, since: datetime | str) -> list[str]:
        """The names that have lost a caution or a note to decay since that time."""
        return self._memory.faded(since, self._at)


class _Rehearsal(LogStore):
    """Checks an edit against the beat's view, and stores nothing."""

    drafted = b""

    def transaction(self) -> AbstractContextManager[object]:
        return nullcontext()

    def commit(self, event: Event) -> None:
        self.drafted = event.digest


class StagedRecords(Records):
    """`beat.records`: reads as of the beat's start, and writes when the beat commits.

    An edit is made anew then, on top of whatever has come meanwhile.
    """

    def __init__(self, stage: Stage) -> None:
        self._rehearsal = _Rehearsal(stage.parts.team.log, stage.parts.team.names)
        super().__init__(self._rehearsal, b"", stage.moment.tick)
        self._records, self._stage = stage.parts.records, stage

    def put(
        self,
        collection: str,
        key: str,
        fields: Mapping[str, object],
        *,
        private: bool | None = None,
        base: Collection[str] = (),
    ) -> Record:
        """Stages an edit, and returns the record as it would be if nothing came between."""
        record = super().put(collection, key, fields, private=private, base=base)
        edits, heads = deepcopy(dict(fields)), deepcopy(base)
        self._stage.write(
            f"put {collection}/{key}",
            (self._rehearsal.drafted, private),
            lambda _: self._records.put(collection, key, edits, private=private, base=heads),
        )
        return record

    def delete(self, collection: str, key: str, *, private: bool | None = None) -> bool:
        """Stages a deletion. Returns False if there was no such record."""
        existed = super().delete(collection, key, private=private)
        self._stage.write(
            f"delete {collection}/{key}",
            private,
            lambda _: self._records.delete(collection, key, private=private),
        )
        return existed


class StagedOperations:
    """`beat.operations`: changes wait for the beat to commit, and one refusal fails the turn."""

    def __init__(self, stage: Stage) -> None:
        self._log, self._moment, self._stage = stage.parts.team.log, stage.moment, stage

    def get(self, id: str) -> Operation:
        """Returns an operation as it was when the beat began."""
        return Operations(self._log).get(id)

    def start(self, verb: str, target: str = "", *, id: str | None = None, **options: Any) -> str:
        """Stages `Operations.start`, and returns the id that the operation will have."""
        seed = b"%d %d" % (self._moment.number, self._moment.tick())
        chosen = id or blake2b(seed, digest_size=8).hexdigest()
        self._later(f"start {verb}", "start", verb, target, id=chosen, **options)
        return chosen

    def set_state(self, id: str, state: str, **options: Any) -> None:
        """Stages `Operations.set_state`."""
        self._later(f"set {id} to {state}", "set_state", id, state, **options)

    def close(self, id: str, status: str = "ok", **options: Any) -> None:
        """Stages `Operations.close`."""
        self._later(f"close {id} as {status}", "close", id, status, **options)

    def when(self, id: str, want: str, **options: Any) -> None:
        """Stages `Operations.when`."""
        self._later(f"await {id} to be {want}", "when", id, want, **options)

    def _later(self, note: str, method: str, /, *arguments: object, **options: object) -> None:
        log, at, options = self._log, self._moment.at, deepcopy(options)
        self._stage.write(
            note,
            (arguments, options),
            lambda cause: getattr(Operations(log, cause, at), method)(*arguments, **options),
            events=int(method != "start"),
        )


class StagedMail:
    """`beat.mail`: reads as of the beat's start, and writes when the beat commits."""

    def __init__(self, stage: Stage) -> None:
        self._mail, self._stage = stage.parts.mail, stage
        self._at = times.to_datetime(stage.moment.at)

    def get(self, event_id: str) -> Message:
        """Returns a message by the id of its event."""
        return self._mail.get(event_id)

    def read(self, board: str | None = None) -> Sequence[Message]:
        """Returns the last messages of a board or of the inbox, and marks nothing as read."""
        return self._mail.read(board, mark=False, at=self._at)

    def post(self, board: str, text: str, *, ttl: timedelta | None = None, **options: Any) -> None:
        """Stages `Mail.post`. It returns no id."""
        self._stage.write(
            f"post to {board}",
            (text, ttl, options),
            lambda _: self._mail.post(board, text, ttl=ttl, **options),
        )

    def send(self, member: str, text: str, **options: Any) -> None:
        """Stages `Mail.send`. It returns no id."""
        self._stage.write(
            f"send to {member}", (text, options), lambda _: self._mail.send(member, text, **options)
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
