"""When to try again after a failure."""

from collections.abc import Sequence
from typing import NamedTuple, Self, TypeVar

from meshnode import times

MAX_PAUSE = times.HOUR  # of a policy that doubles, unless its first pause is longer

_DOUBLINGS = 32  # enough to take a microsecond to MAX_PAUSE

_Time = TypeVar("_Time", int, float)


def back_off(first: _Time, longest: _Time, failures: int) -> _Time:
    """Returns the pause after `failures` earlier ones: `first`, doubled for each, to `longest`."""
    return min(first * (1 << min(failures, _DOUBLINGS)), max(first, longest))


class RetryPolicy(NamedTuple):
    """How many attempts some work gets, and the pauses between them. The last pause repeats."""

    attempts: int
    pauses: Sequence[int]

    @classmethod
    def doubling(cls, attempts: int, first: int) -> Self:
        return cls(attempts, [back_off(first, MAX_PAUSE, each) for each in range(_DOUBLINGS + 1)])

    def pause_after(self, attempt: int) -> int | None:
        """Returns the pause after a failed attempt, counted from 1, or None if it was the last."""
        if attempt >= self.attempts:
            return None
        return self.pauses[min(attempt, len(self.pauses)) - 1]
