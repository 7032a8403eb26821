"""What one enzyme's turn leaves to be done when its beat commits."""

from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import blake2b

from meshnode.errors import InputError
from meshnode.heartbeat.budget import Cause
from meshnode.heartbeat.queue import Waiting
from meshnode.mail.api import Mail
from meshnode.memory import Memory
from meshnode.records import Records
from meshnode.team.membership import Team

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
