"""Tells from outside whether a node's heartbeat has stalled."""

from meshnode.base import times
from meshnode.heartbeat.run_beat import next_due
from meshnode.heartbeat.schema import last_beat
from meshnode.log.store import Log

STALLED_AFTER = 30 * times.SECOND


class StallWatch:
    """Compares one probe with the last.

    An idle node does not beat, so a stall is work that is found waiting for the same beat.
    """

    def __init__(self, log: Log) -> None:
        self._log = log
        self._waiting = (-1, 0)  # after which beat, and since when

    def is_stalled(self) -> bool:
        now = self._log.clock()
        with self._log.reading() as db:
            due_at, beat = next_due(db), last_beat(db)
            if due_at is None or due_at > now:
                self._waiting = (-1, now)
            elif beat != self._waiting[0]:
                self._waiting = (beat, now)
            return now - self._waiting[1] > STALLED_AFTER
