"""Notices that a peer has commits or payloads that are not reaching us, and says when to ask.

A *gap* is a commit that we know of and do not hold: a head that the peer has announced, or the
parent of a commit that it sent. One that outlasts a short *grace period* is repaired by sending a
Want.
"""

import sqlite3

from meshnode.log import history

# Most gaps close by themselves, as when a child overtakes its parent on another route.
GRACE_SECONDS = 0.3
MAX_WANTED_PAYLOADS = 1024


class Gaps:
    """The gaps towards one peer, and the count of Wants sent to it and answered."""

    def __init__(self) -> None:
        self.wants_sent = 0
        self._wants_answered = 0
        self._offered: frozenset[bytes] = frozenset()
        self._watched: frozenset[bytes] = frozenset()
        self._watched_since = 0.0
        self._asked_for: set[bytes] = set()  # payloads, by event id
        self._searched_at: frozenset[bytes] = frozenset()  # the heads

    @property
    def is_waiting(self) -> bool:
        """Whether the peer has yet to answer a Want."""
        return self._wants_answered < self.wants_sent

    def offered(self, heads: frozenset[bytes], wants_answered: int) -> None:
        """Records that the peer has these heads, and nothing more on its way to us."""
        self._offered = heads
        self._wants_answered = wants_answered

    def is_time_to_ask(self, db: sqlite3.Connection, missing: frozenset[bytes], now: float) -> bool:
        """Returns whether to send a Want now, and if so counts it as sent.

        `missing` holds the parents that staged commits wait for.

        The ids under watch stay the same for the whole grace period, so a busy peer, which is
        always a little ahead, is not asked for what is already in flight.
        """
        if self.is_waiting:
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

    def payloads_to_ask_for(self, db: sqlite3.Connection, heads: frozenset[bytes]) -> list[bytes]:
        """Returns the ids of events that arrived erased and have no purge, to send in a Want.

        Call it when both sides have `heads`, so that no purge is on its way from the peer.

        A node sends a purged event erased, ahead of the purge. If it is then lost, restored or
        revoked, the purge never comes. Each stream asks once: the peer remembers what it owes.
        """
        if self.is_waiting or heads == self._searched_at:
            return []
        erased = [each for each in history.unexplained_erasures(db) if each not in self._asked_for]
        if wanted := erased[:MAX_WANTED_PAYLOADS]:
            self._asked_for.update(wanted)
            self.wants_sent += 1
        else:
            self._searched_at = heads
        return wanted
