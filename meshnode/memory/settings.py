"""The figures behind the weights. They apply when the graph is read, so a change rebuilds nothing.

Overrides are mesh-wide, and every node must read them alike: an invalid one is ignored.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from meshnode.base import times
from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.memory.vocabulary import DEFINITIONS, OccurrenceType, Pace

__all__ = ["Settings", "defaults", "parse"]

MAX_WINDOW = 1024

_WINDOW = "weight.window"
_INTERVALS = [f"decay.{pace.name.lower()}" for pace in Pace]
_CONFIDENCES = {f"confidence.{t}": DEFINITIONS[t].observes.confidence for t in OccurrenceType}
_STRENGTHS = [name if value else "weight.pass_factor" for name, value in _CONFIDENCES.items()]
_DEFAULTS: dict[str, object] = {
    "weight.alpha": 0.3,
    "weight.window": 32,
    "weight.pass_factor": 0.5,
    "threshold.edge": 0.05,
    "threshold.entity": 0.01,
    "decay.factor": 0.95,
    "decay.ci": "6h",
    "decay.agent": "6h",
    "decay.caution": "7d",
    "decay.learned": "7d",
    "decay.decided": "30d",
    "decay.structure": "30d",
    "decay.commits": "30d",
    **{name: value for name, value in _CONFIDENCES.items() if value},
}


def defaults() -> dict[str, object]:
    """The default value of each setting, by name."""
    return dict(_DEFAULTS)


def parse(name: str, text: str) -> object:
    """Turns what someone typed for a setting into the JSON value to store."""
    if name not in _DEFAULTS:
        raise InputError(f"{describe(name)} is not a setting; `meshnode config` lists them")
    value: object = text
    if name not in _INTERVALS:
        with suppress(ValueError):
            value = int(text) if name == _WINDOW else float(text)
    try:
        number = _number(name, value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return times.format_duration(int(number)) if name in _INTERVALS else number


def _number(name: str, value: object) -> float:
    if name in _INTERVALS:
        if isinstance(value, str) and value.isascii():
            return times.parse_duration(value)
        expected = "a duration such as 6h or 30d"
    elif name == _WINDOW:
        if type(value) is int and 1 <= value <= MAX_WINDOW:
            return value
        expected = f"a whole number from 1 to {MAX_WINDOW:,}"
    else:
        if isinstance(value, int | float) and not isinstance(value, bool) and 0 < value <= 1:
            return float(value)
        expected = "a number above 0 and up to 1"
    raise InputError(f"expected {expected}, not {describe(value)}")


_NUMBERS = {name: _number(name, value) for name, value in _DEFAULTS.items()}
_DEFAULT_INTERVALS = tuple(int(_NUMBERS[name]) for name in _INTERVALS)
_DEFAULT_STRENGTHS = tuple(_NUMBERS[name] for name in _STRENGTHS)


class Settings(NamedTuple):
    """The settings in force, as numbers."""

    alpha: float = _NUMBERS["weight.alpha"]  # how far an observation moves a weight to its own
    window: int = int(_NUMBERS[_WINDOW])  # how many observations of a key count
    decay_factor: float = _NUMBERS["decay.factor"]  # what is left of a weight after one step
    edge_threshold: float = _NUMBERS["threshold.edge"]  # below this, an edge has faded
    entity_threshold: float = _NUMBERS["threshold.entity"]  # and below this, an entity
    # The length of one decay step, for each Pace in order.
    intervals: tuple[int, ...] = _DEFAULT_INTERVALS
    # For each OccurrenceType in order, its default confidence, or the factor if it weakens.
    strengths: tuple[float, ...] = _DEFAULT_STRENGTHS

    @classmethod
    def from_values(cls, values: Mapping[str, object]) -> "Settings":
        """The defaults with these overrides. An unknown or invalid one is ignored."""
        numbers = dict(_NUMBERS)
        for name in values.keys() & _DEFAULTS.keys():
            with suppress(InputError):
                numbers[name] = _number(name, values[name])
        return cls(
            alpha=numbers["weight.alpha"],
            window=int(numbers[_WINDOW]),
            decay_factor=numbers["decay.factor"],
            edge_threshold=numbers["threshold.edge"],
            entity_threshold=numbers["threshold.entity"],
            intervals=tuple(int(numbers[name]) for name in _INTERVALS),
            strengths=tuple(numbers[name] for name in _STRENGTHS),
        )
