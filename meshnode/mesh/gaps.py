"""Notices that a peer has commits which are not reaching us, and says when to ask for them."""

import sqlite3

from meshnode.log import history

# Most gaps close by themselves, as when a child overtakes its parent on another route.
GRACE_SECONDS = 0.3


class Gaps:
    def __init__(self) -> None:
        self.wants_sent = 0
        self._wants_answered = 0
        self._offered: frozenset[bytes] = frozenset()
        self._watched: frozenset[bytes] = frozenset()
        self._watched_since = 0.0

    def offered(self, heads: frozenset[bytes], wants_answered: int) -> None:
        """The peer has these heads, and nothing more on its way to us."""
        self._offered = heads
        self._wants_answered = wants_answered

    def is_time_to_ask(self, db: sqlite3.Connection, missing: frozenset[bytes], now: float) -> bool:
        """`missing` holds the parents that staged commits wait for.

        The ids under watch stay the same for the whole grace period, so a busy peer, which is
        always a little ahead, is not asked for what is already in flight.
        """
        if self._wants_answered < self.wants_sent:
            return False
        if self._watched and not history.holds(db, self._watched):
            if now - self._watched_since < GRACE_SECONDS:
                return False
            self._watched = self._offered = frozenset()
            self.wants_sent += 1
            return True
        self._watched, self._watched_since = self._offered | missing, now
        self._offered = frozenset()
        return False
