"""The weight rule, written again from the manual. It shares no code with the product.

An observation is `(unix_seconds, event_id, "reinforce" or "weaken", value, interval_seconds)`.
"""

import math

HOUR = 3600
DAY = 24 * HOUR
EDGE, ENTITY = 0.05, 0.01


def failure(seconds, event_id="", confidence=0.7):
    return (seconds, event_id, "reinforce", confidence, 6 * HOUR)


def success(seconds, event_id=""):
    return (seconds, event_id, "weaken", 0.5, 0)


def note(seconds, event_id="", confidence=0.8, interval=7 * DAY):
    return (seconds, event_id, "reinforce", confidence, interval)


def expected_weight(observations, now, threshold=EDGE, pinned=False):
    """None if the key is gone at `now`, which is in Unix seconds."""
    window = sorted(observations, key=lambda observation: observation[:2])[-32:]
    intervals = [interval for _, _, action, _, interval in window if action == "reinforce"]
    if not intervals:
        return None

    def step(seconds):
        return math.floor(min(seconds, now) / max(intervals))

    def decayed(weight, since, until):
        if weight is None:
            return None
        if not pinned:
            weight *= 0.95 ** (step(until) - step(since))
        return None if weight < threshold else weight

    weight, previous = None, None
    for seconds, _, action, value, _ in window:
        weight = decayed(weight, previous, seconds)
        if action == "reinforce":
            weight = value if weight is None else 0.3 * value + 0.7 * weight
        elif weight is not None:
            weight *= value
        previous = seconds
    return decayed(weight, previous, now)
