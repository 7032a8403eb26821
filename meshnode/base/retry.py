"""How long to wait before trying again."""

from collections.abc import Sequence
from typing import TypeVar

from meshnode.base import times

MAX_PAUSE = times.HOUR  # between the attempts of an enzyme or a step, unless its first is longer

_DOUBLINGS = 32  # enough to take a microsecond to MAX_PAUSE

_Time = TypeVar("_Time", int, float)


def back_off(first: _Time, longest: _Time, failures: int) -> _Time:
    """Returns the pause after `failures` earlier ones: `first`, doubled for each, to `longest`."""
    return min(first * (1 << min(failures, _DOUBLINGS)), max(first, longest))


def by_schedule(pauses: Sequence[int], failures: int, seed: int) -> int | None:
    """Returns the next of some pauses, or None if all are used. `seed` adds up to a tenth."""
    if failures >= len(pauses):
        return None
    return pauses[failures] + pauses[failures] * (seed % 256) // 2560
