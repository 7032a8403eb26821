"""Waiting for a change to a store that other processes write too.

    for _ in log.changes(timeout):
        if result := look():
            return result
    raise MeshnodeError("it is still running")

SQLite tells no other process of a commit. So a waiter watches a version number, which is cheap to
read, and the loop's body runs only when that has moved.
"""

import time
from collections.abc import Callable, Iterator
from math import inf, isnan

from meshnode.base.text import describe
from meshnode.errors import InputError

_FASTEST_SECONDS = 0.01
_SLOWEST_SECONDS = 0.02
_UNVERSIONED_SECONDS = 0.25  # the slowest pace at which a store with no version is read


def changes(
    timeout: float | None, version: Callable[[], object] | None = None, every: float = inf
) -> Iterator[bool]:
    """Yields True at once and after each change of `version`, and False once `timeout` is up.

    It also yields after `every` seconds with no change, for a caller that waits on time too. With
    no `version`, it yields at a pace that slows down.
    """
    started = time.monotonic()
    if not isinstance(timeout, int | float | None):
        raise InputError(f"a timeout is a number of seconds, not {describe(timeout)}")
    end = inf if timeout is None or isnan(timeout) else started + timeout
    slowest = _SLOWEST_SECONDS if version else _UNVERSIONED_SECONDS
    while True:
        seen, looked = version and version(), time.monotonic()
        yield looked < end
        if looked >= end:
            return
        while (now := time.monotonic()) < min(end, looked + every):
            if version and version() != seen:
                break
            time.sleep(min(max((now - started) / 10, _FASTEST_SECONDS), slowest, end - now))
            if not version:
                break
