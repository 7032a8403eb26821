"""Finds the events that are dated far in the future, and the times as of which they count.

An event's *claimed* time is part of it. Its *counted* time is the same, unless the claim is more
than a day ahead of what this node knows:

1. An event is no newer than the commit that carries it. One that claims to be counts as made with
   that commit, or if the others there are in order of time, before the next of those.
2. A commit is no newer than one that builds on it, or than this node's clock. One that claims to
   be counts as made right after its parents, the earliest that it can have been. So it outranks
   nothing that was written later, on any node.

Under rule 2 the clock that objects may itself be slow. It is believed only if the times before the
suspect commits agree with it. Otherwise those are set back just while they lie in the future.

This is a judgement on reading, and no projection. What was found is kept in a fact, so that it
still holds when the date comes, and so that a read looks only at what has arrived since.
"""

import json
import sqlite3
from collections.abc import Iterable
from functools import cached_property

from meshnode.base.text import count
from meshnode.base.times import DAY, EARLIEST, MINUTE, format_time
from meshnode.log import stamps
from meshnode.log.schema import get_fact, last_commit, last_event, set_fact

MAX_SKEW = DAY

_FACT = "memory.timeline"
_MAX_UNSAVED = 64  # commits and events
_STEP_COMMITS = 1024  # that are held in memory at once


def future_notice(events: int, latest: int) -> str:
    """The sentence that tells a writer of events dated far in the future."""
    return (
        f"{count(events, 'occurrence')} dated in the future, up to {format_time(latest)[:10]},"
        " will count as made no later than now. Check the clock that gave the date."
    )


class Timeline:
    """The counted times of one snapshot's events. `now` is what this node's clock shows."""

    def __init__(self, db: sqlite3.Connection, now: int) -> None:
        self._db = db
        self._now = now
        self._mesh = get_fact(db, "mesh").hex()
        self._end = last_commit(db), last_event(db)
        kept = json.loads(get_fact(db, _FACT) or b"{}")
        if kept.get("mesh") != self._mesh:
            kept = {}
        self._counted: dict[int, int] = dict(kept.get("events", ()))  # by claimed time
        self._commits: dict[int, int] = dict(kept.get("commits", ()))  # counted, by position
        # The position and time of each commit whose objection was not believed.
        self._doubts: list[list[int]] = kept.get("doubts", [])
        self._stamps: dict[int, stamps.CommitStamp] = {}
        commit, event = kept.get("end", (0, 0))
        known = len(self._counted)
        if (commit, event) != self._end:
            self._examine(commit, event)
        unsaved = sum(self._end) - commit - event
        self.is_worth_saving = unsaved > _MAX_UNSAVED or len(self._counted) > known

    def save(self, db: sqlite3.Connection) -> None:
        """Stores what was found, in a write."""
        found = {"events": [*self._counted.items()], "commits": [*self._commits.items()]}
        kept = {"mesh": self._mesh, "end": self._end, "doubts": self._doubts, **found}
        set_fact(db, _FACT, json.dumps(kept).encode())

    def counted(self, at: int) -> int:
        """The time as of which an event counts, given the time that it claims."""
        if at in self._counted:
            return self._counted[at]
        if at <= self._now + MAX_SKEW:
            return at
        objections = [time for _, time in self._doubts if abs(time - self._now) < at - self._now]
        return min([self._now, *objections]) - MINUTE

    def is_misdated(self, at: int) -> bool:
        """Whether a claimed time is not believed."""
        return at in self._counted or at > self._now + MAX_SKEW

    def reach(self, at: int, through: int) -> int:
        """The counted time up to which a forget hides, given its own time and the one it names."""
        is_ahead = self.is_misdated(through) or through > self.counted(at) + MAX_SKEW
        return self.counted(at) if is_ahead else through

    @cached_property
    def believed_through(self) -> int:
        """A time up to which every claim is believed."""
        return min([self._now + MAX_SKEW, *self._counted]) - 1

    def _examine(self, commit: int, event: int) -> None:
        """Judges the commits and events that have arrived after these positions."""
        for after in range(commit, self._end[0], _STEP_COMMITS):
            self._examine_step(after, event)
        for at, is_uncommitted in stamps.later_than(self._db, self._now + MAX_SKEW, event).values():
            if is_uncommitted:
                self._counted.setdefault(at, self._now - 1)

    def _examine_step(self, commit: int, event: int) -> None:
        through = min(commit + _STEP_COMMITS, self._end[0])
        self._stamps = stamps.of_commits(self._db, commit, through)
        new = [each for stamp in self._stamps.values() for each in stamp.events if each > event]
        events = stamps.of_events(self._db, new)
        for position, stamp in list(self._stamps.items()):
            claims = [events[each] for each in stamp.events if each in events]
            self._date_events(claims, self._time(position))
            if any(self._time(parent) > stamp.at + MAX_SKEW for parent in stamp.parents):
                self._object(position, stamp.parents, stamp.at)
            if stamp.at > self._now + MAX_SKEW:
                self._object(position, [position], self._now)

    def _date_events(self, claims: list[int], committed: int) -> None:
        """Applies rule 1 to the times of one commit's events."""
        believed = [at for at in claims if at <= committed + MAX_SKEW]
        if len(believed) == len(claims):
            return
        following, is_in_order = committed, believed == sorted(believed)
        for at in reversed(claims):
            if at > committed + MAX_SKEW:
                self._counted[at] = min(following, self._counted.get(at, following))
            elif is_in_order:
                following = min(at - 1, committed)

    def _object(self, objector: int, tips: Iterable[int], time: int) -> None:
        """Applies rule 2 to the commits from `tips` back that are dated well after `time`."""
        doubted = self._doubts[-1][0] if self._doubts else 0
        run: set[int] = set()
        before, pending = EARLIEST, list(tips)
        while pending:
            position = pending.pop()
            if self._time(position) <= time + MAX_SKEW:
                before = max(before, self._time(position))
            elif position not in run and position > doubted:
                run.add(position)
                pending += self._stamp(position).parents
        if not run:
            return
        claims = [self._time(each) for each in run]
        jump = min(claims) - time
        authors = {self._stamp(each).author for each in run}
        if len(authors) > 1 or max(claims) - min(claims) > jump or time - before > jump:
            if self._doubts and abs(self._doubts[-1][1] - time) < MAX_SKEW:
                time = self._doubts.pop()[1]
            self._doubts.append([objector, time])
            return
        for position in sorted(run):
            self._set_back(position, max(time, before))

    def _set_back(self, position: int, latest: int) -> None:
        """Dates a commit after its parents. A fast clock still measures the time between two."""
        stamp, earliest = self._stamp(position), EARLIEST
        for parent in stamp.parents:
            time, theirs = self._time(parent), self._stamp(parent)
            if time <= latest:
                is_same_clock = parent in self._commits and theirs.author == stamp.author
                earliest = max(earliest, time + (stamp.at - theirs.at if is_same_clock else 1))
        self._commits[position] = counted = min(earliest, latest)
        events = stamps.of_events(self._db, stamp.events)
        self._date_events([events[each] for each in stamp.events if each in events], counted)

    def _stamp(self, position: int) -> stamps.CommitStamp:
        if position not in self._stamps:
            self._stamps |= stamps.of_commits(self._db, position - 1, position)
        return self._stamps[position]

    def _time(self, position: int) -> int:
        return self._commits.get(position) or self._stamp(position).at
