"""When a daemon polls the remote and when it pushes. Pure: time and randomness are passed in.

A node pushes only once it has itself seen the ref stand still for more than `GAP`. A push names the
tip that it expects, so paced pushes are that far apart, however many members there are and whatever
their clocks say. The longer a node has waited, the less it adds to the gap, so members take turns.
"""

from collections.abc import Callable

from meshnode.base import retry, times

POLL = 30 * times.SECOND  # at most, between two fetches
GATHER = 5 * times.SECOND  # after a write, so that those that follow it share its push
GAP = 10 * times.SECOND  # so 6 pushes a minute
REST = 30 * times.SECOND  # between two pushes of one node
LONGEST_PAUSE = 15 * times.MINUTE  # after errors

_COURTESY = 6 * times.SECOND  # the most that a node adds to the gap
_PATIENCE = 150 * times.SECOND  # of waiting, after which it adds nothing
_JITTER = times.SECOND


class Pace:
    """One node's schedule. Times are in microseconds.

    At `due_at`, call `exchange` with `may_push(now)` and `quiet(now)`, and then `exchanged` or
    `failed`. Call `wrote` whenever the log has grown other than by an exchange.
    """

    def __init__(self, now: int, random: Callable[[int], bytes]) -> None:
        self.due_at = now  # of the next exchange
        self._random = random
        self._push_from = now  # no push before this
        self._waiting_since: int | None = None  # for a turn to push
        self._failures = 0  # of exchanges, in a row
        self._refusals = 0  # of pushes, in a row

    def may_push(self, now: int) -> bool:
        """Returns whether an exchange at this time may push."""
        return not now < self._push_from <= now + LONGEST_PAUSE  # a clock may be set back

    def quiet(self, now: int) -> int:
        """Returns how long the ref must have stood still for this node to push."""
        waited = 0 if self._waiting_since is None else max(0, now - self._waiting_since)
        return GAP + 1 + _COURTESY * max(0, _PATIENCE - waited) // _PATIENCE

    def wrote(self, now: int) -> None:
        """Brings the next exchange forward, unless the node waits for its turn or backs off."""
        if not self._failures and self._waiting_since is None:
            self.due_at = min(self.due_at, max(now + GATHER, self._push_from))

    def exchanged(self, now: int, *, pushed: bool, deferred: bool, moved_at: int) -> None:
        """Plans the next exchange after one that succeeded, from the fields of its result."""
        self._failures = 0
        self.due_at = now + POLL - self._up_to(POLL // 4)
        if pushed:
            self._refusals, self._push_from = 0, now + REST
        if not deferred:
            self._waiting_since = None
            return
        if self._waiting_since is None:
            self._waiting_since = now
        turn = max(now, moved_at + self.quiet(now), self._push_from)
        self.due_at = min(self.due_at, turn + self._up_to(_JITTER))

    def failed(self, now: int, *, is_refused: bool = False) -> None:
        """Backs off after an error. If only the push `is_refused`, the node goes on reading."""
        if is_refused:
            self._push_from = now + retry.back_off(POLL, LONGEST_PAUSE, self._refusals)
            self._failures, self._refusals = 0, self._refusals + 1
            self.due_at = now + POLL
        else:
            pause = retry.back_off(2 * GAP, LONGEST_PAUSE, self._failures)
            self._failures += 1
            self.due_at = now + pause - self._up_to(pause // 4)

    def _up_to(self, longest: int) -> int:
        return longest * int.from_bytes(self._random(2)) >> 16
