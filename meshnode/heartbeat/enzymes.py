"""What a plugin declares: enzymes, which react within a beat, and workers, which may be slow."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from meshnode.base import times
from meshnode.base.retry import MAX_PAUSE, back_off
from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.heartbeat import paths
from meshnode.heartbeat.paths import Impulse, check_name

if TYPE_CHECKING:
    from meshnode.heartbeat.beat import Beat

Reaction = Callable[["Beat", Impulse], object]
Work = Callable[[Any, Any], object]  # takes the node and the operation


class Retry(Exception):  # noqa: N818
    """Raised by an enzyme to be run again later. Any other exception is fatal."""


@dataclass(frozen=True, slots=True)
class Enzyme:
    """A function that reacts to signals within a beat, as `@enzyme` declares it."""

    name: str
    react: Reaction
    signals: tuple[str, ...]  # each is exact, or ends in /* to take in all below it too
    targets: tuple[str, ...]  # likewise
    before: frozenset[str]
    after: frozenset[str]
    everywhere: bool
    attempts: int
    backoff: timedelta

    def __call__(self, beat: "Beat", impulse: Impulse) -> object:
        return self.react(beat, impulse)

    def delay(self, attempt: int) -> timedelta:
        """Returns the pause after a failed attempt: `backoff` after the first, then doubling."""
        return timedelta(microseconds=back_off(times.span(self.backoff), MAX_PAUSE, attempt - 1))


@dataclass(frozen=True, slots=True)
class Worker:
    """A function that carries out the operations with one verb, as `@worker` declares it."""

    verb: str
    work: Work
    threads: int

    def __call__(self, node: Any, operation: Any) -> object:
        return self.work(node, operation)


def enzyme(
    *signals: str,
    on: str | Iterable[str] = (),
    name: str | None = None,
    before: str | Iterable[str] = (),
    after: str | Iterable[str] = (),
    everywhere: bool = False,
    attempts: int = 5,
    backoff: timedelta = timedelta(seconds=1),
) -> Callable[[Reaction], Enzyme]:
    """Makes `function(beat, impulse)` run on these signals, and with `on` only for those targets.

    With `everywhere` it also runs for events that other nodes wrote.
    """
    if any(map(callable, signals)) or not (signals or on):
        raise InputError('an enzyme needs a signal or a target, as in @enzyme("/log/ci/*")')
    if type(attempts) is not int or attempts < 1:
        raise InputError(f"attempts is a whole number from 1, not {describe(attempts)}")
    if not isinstance(backoff, timedelta) or not timedelta() <= backoff <= timedelta(days=365):
        raise InputError("backoff is a timedelta of up to a year")

    def declare(function: Reaction) -> Enzyme:
        chosen = check_name(function.__name__ if name is None else name)
        if inspect.iscoroutinefunction(function):
            raise InputError(f"the enzyme {chosen} is async; give slow work to a worker instead")
        return Enzyme(
            chosen,
            function,
            tuple(map(_query, signals)),
            tuple(map(_query, _several(on))),
            frozenset(_several(before)),
            frozenset(_several(after)),
            everywhere,
            attempts,
            backoff,
        )

    return declare


def worker(verb: str, *, threads: int = 8) -> Callable[[Work], Worker]:
    """Makes `function(node, operation)` carry out the operations with this verb.

    It runs on a thread of its own, at least once. What it returns is the operation's summary.
    """
    checked = check_name(verb)
    if type(threads) is not int or threads < 1:
        raise InputError(f"threads is a whole number from 1, not {describe(threads)}")
    return lambda function: Worker(checked, function, threads)


def _query(path: str) -> str:
    checked = paths.check(path)
    if not checked or "*" in checked.removesuffix("/*"):
        raise InputError(f"{describe(path)} is not a path, or a path that ends in /*")
    return checked


def _several(given: str | Iterable[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)
