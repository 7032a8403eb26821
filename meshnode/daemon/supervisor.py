"""Keeps a task running. All state is in SQLite, so a task that crashes has lost nothing."""

import logging
from collections.abc import Awaitable, Callable

import trio

from meshnode.base.retry import back_off
from meshnode.errors import MeshnodeError

FIRST_RESTART_SECONDS = 0.1
MAX_RESTART_SECONDS = 30.0
STEADY_SECONDS = 60.0  # a run this long starts the back-off afresh

logger = logging.getLogger("meshnode")


async def supervise(name: str, task: Callable[[], Awaitable[None]]) -> None:
    """Runs `task` until it returns. Each time it raises, it starts again a little later."""
    failures = 0
    while True:
        started = trio.current_time()
        try:
            await task()
            return
        except Exception as error:
            if trio.current_time() - started >= STEADY_SECONDS:
                failures = 0
            delay = back_off(FIRST_RESTART_SECONDS, MAX_RESTART_SECONDS, failures)
            is_bug = not isinstance(error, MeshnodeError | OSError)
            logger.error("%s failed; again in %.1f s: %s", name, delay, error, exc_info=is_bug)
        await trio.sleep(delay)
        failures += 1
