"""Stops a chain of reactions that runs away, be it long or wide, on one node or across several.

Each impulse carries the cost of the chain that led to it. A step costs 1, and more for each
doubling of the impulses and writes that one impulse brings about.
"""

import math
from typing import NamedTuple

LIMIT = 100
SPENT = 1000  # the cost of what follows from the news of a runaway

_PER_DOUBLING = 6
_TRAIL_NAMES = 8


class Cause(NamedTuple):
    """The chain of reactions that led to an impulse, and how much of the budget it has used."""

    cost: int = 0
    trail: str = ""  # the last enzymes of the chain, with spaces between

    def through(self, enzyme: str, results: int) -> "Cause":
        """Returns the cause of what follows from an enzyme's turn with this many results."""
        trail = " ".join([*self.trail.split(), enzyme][-_TRAIL_NAMES:])
        return Cause(self.cost + 1 + spread(results), trail)

    @property
    def loop(self) -> str:
        """The enzymes of the loop: the trail, from the previous turn of its last enzyme on."""
        *earlier, last = self.trail.split() or ["enzymes on other nodes"]
        start = max((index for index, name in enumerate(earlier) if name == last), default=0)
        return " -> ".join([*earlier[start:], last])


UNCAUSED = Cause()


def spread(branches: int) -> int:
    """Returns the extra cost of a step that branches this many ways."""
    return math.ceil(_PER_DOUBLING * math.log2(branches)) if branches > 1 else 0
