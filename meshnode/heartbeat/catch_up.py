"""When a node that has been away holds its work back until it has caught up. It has no I/O.

Its peers may know better: an approval came in time, or the node itself did the work before it was
restored. An *absence* is a time in which the heartbeat did not run.

1. A restored node holds all work. After any other absence, a node holds it while something is
   overdue, or while a peer's commits are on their way.
2. It has caught up once it holds all that every other member offered, or all that those offered
   who answered within `STRAGGLERS` of the first. So a mesh of one never waits.
3. It gives up after `PATIENCE`, or after `BRIEF_PATIENCE` if it was away for less than `LONG`.
   Commits that keep arriving put that off, up to `MAX_HOLD`.
"""

from dataclasses import dataclass

from meshnode.base import times

LONG = 60 * times.SECOND
PATIENCE = 30 * times.SECOND
BRIEF_PATIENCE = 5 * times.SECOND
STRAGGLERS = 5 * times.SECOND  # longer than a peer pauses between two dials
MAX_HOLD = 600 * times.SECOND


@dataclass(frozen=True, slots=True)
class Absence:
    """A time in which the heartbeat did not run."""

    length: int  # in microseconds
    is_restored: bool = False  # the folder comes from a backup, or is a copy


@dataclass(frozen=True, slots=True)
class Situation:
    """What a node knows at one moment after an absence."""

    others: int  # how many other members could answer
    answered: int = 0  # how many have, since the absence
    awaited: int = 0  # how many of those offered commits that have yet to arrive
    commits: int = 0  # how many the log holds
    has_due_timer: bool = False  # a wait has run out, or a retry is due
    has_old_work: bool = False  # an operation or an impulse is left from before the absence


class CatchUp:
    """The time after one absence. `now` is in microseconds, on a clock that never goes back."""

    def __init__(self, absence: Absence, now: int) -> None:
        self.absence = absence
        self.ending = ""  # why it is over; empty until then
        self._is_long = absence.is_restored or absence.length >= LONG
        self.patience = PATIENCE if self._is_long else BRIEF_PATIENCE
        self._began_at = self._moved_at = now
        self._answered_at: int | None = None
        self._commits = 0

    @property
    def reason(self) -> str:
        if self.absence.is_restored:
            return "this node was restored or copied"
        return f"this node was last active {times.format_age(self.absence.length)}"

    def holds(self, situation: Situation, now: int) -> bool:
        """Returns whether work must wait. Once `ending` is set, it never must again."""
        self.ending = self.ending or self._ending(situation, now)
        is_overdue = situation.has_due_timer or (self._is_long and situation.has_old_work)
        return not self.ending and (self.absence.is_restored or is_overdue or situation.awaited > 0)

    def _ending(self, situation: Situation, now: int) -> str:
        if situation.awaited and situation.commits != self._commits:
            self._moved_at = now
        self._commits = situation.commits
        if situation.answered:
            if self._answered_at is None:
                self._answered_at = now
            is_late = now - self._answered_at >= STRAGGLERS
            if not situation.awaited and (is_late or situation.answered >= situation.others):
                return "it has caught up"
        if not situation.others:
            return "it has no peer"
        if now - self._moved_at < self.patience and now - self._began_at < MAX_HOLD:
            return ""
        if situation.awaited:
            return "a peer's commits did not all arrive"
        return "it has caught up" if situation.answered else "no peer answered"
