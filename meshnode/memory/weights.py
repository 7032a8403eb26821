"""How much a key's observations count, as pure functions of those and of the time of asking.

A *weight* runs from 0 to 1. An observation moves it toward its own *strength*, or multiplies it by
that if it weakens. At each *step* of time it decays by a factor, and below a threshold the key has
*faded*. The length of a step depends on the observations' pace.

1. A window is a key's newest observations, oldest first by (time, event id). It is the same
   whatever order they arrived in, so every node computes the same weight.
2. Decay steps are cut from the Unix epoch, never from when a node started or an event arrived.
3. An observation dated in the future counts as made now.
"""

from collections.abc import Sequence
from typing import NamedTuple

from meshnode.base.times import DAY
from meshnode.memory.settings import Settings

WEAKENS = -1  # in place of a pace
BY_TYPE = -1  # in place of a strength

EVIDENCE_POWER = -0.5
_SWEEP_SPREAD = 10


class Observation(NamedTuple):
    """One event's sighting of a key, as the projection stores it. Tuples sort in window order."""

    at: int
    tie: int  # the start of the event's id
    position: int  # of the event, in this node's log
    local: int  # 1 if the event never leaves this machine
    type: int  # its place in OccurrenceType; -1 for a mark
    pace: int  # a Pace, or WEAKENS
    given_strength: float  # a confidence, the factor by which it weakens, or BY_TYPE
    spread: int  # among how many other files a commit's co-change is shared

    @property
    def is_sweep(self) -> bool:
        """Whether it is of a commit so wide that it does not show which files belong together."""
        return self.spread >= _SWEEP_SPREAD

    def strength(self, settings: Settings) -> float:
        """The confidence or factor that was given, or else the setting for its type."""
        given = self.given_strength
        return settings.strengths[self.type] if given == BY_TYPE else given


def weight(
    window: Sequence[Observation], now: int, threshold: float, is_pinned: bool, settings: Settings
) -> float:
    """A key's weight at the time `now`, or 0 if that is below the threshold."""
    paces = {each.pace for each in window} - {WEAKENS}
    if not paces:
        return 0.0
    interval = max(settings.intervals[pace] for pace in paces)
    factor = 1.0 if is_pinned else settings.decay_factor
    alpha = settings.alpha
    value = 0.0
    step = min(window[0].at, now) // interval
    for observation in window:
        at = observation.at
        previous, step = step, (at if at < now else now) // interval
        value *= factor ** (step - previous)
        strength = observation.strength(settings)
        if observation.pace == WEAKENS:
            value *= strength
        elif value < threshold:
            value = strength
        else:
            value = alpha * strength + (1 - alpha) * value
    value *= factor ** (now // interval - step)
    return value if value >= threshold else 0.0


def can_outlast(at: int, now: int, interval: int, settings: Settings) -> bool:
    """Whether the strongest possible edge, last seen `at`, would still be alive."""
    steps = now // interval - min(at, now) // interval
    return settings.decay_factor**steps >= settings.edge_threshold


def evidence_sum(
    window: Sequence[Observation], now: int, is_pinned: bool, settings: Settings
) -> float:
    """Adds up a window's observations, to rank structure. Small, recent commits count most.

    Unlike a weight, it grows with each repeat.
    """
    total = 0.0
    for observation in window:
        if observation.pace == WEAKENS:
            total *= observation.strength(settings)
        else:
            at = observation.at
            age_days = 0 if is_pinned or at > now else (now - at) / DAY
            total += ((1 + age_days) * observation.spread) ** EVIDENCE_POWER
    return total
