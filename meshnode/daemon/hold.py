"""Holds the daemon's work back after an absence, and says so in its log and in `status`."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress

from meshnode.base import times
from meshnode.errors import StorageError
from meshnode.heartbeat.catch_up import CatchUp
from meshnode.local.status import HELD
from meshnode.log.schema import set_fact
from meshnode.mesh.rpc.switchboard import Switchboard
from meshnode.node.absences import Absences
from meshnode.node.core import Core

LOOKAHEAD = times.SECOND  # so that no timer comes due between a look and its beat

logger = logging.getLogger("meshnode")


class Hold:
    """Applies the rule in `catch_up` to a daemon. `switchboard` gives None while there is none."""

    def __init__(self, core: Core, switchboard: Callable[[], Switchboard | None]) -> None:
        self._log = core.log
        self._absences = Absences(core)
        self._switchboard = switchboard
        self._catch_up = CatchUp(self._absences.begin(), _monotonic())
        self._is_said = False
        self._show("")

    def woke(self, slept: int) -> None:
        """Begins anew after the machine has slept. The streams are opened again, for fresh news."""
        self._catch_up = CatchUp(self._absences.begin(slept), _monotonic())
        if switchboard := self._switchboard():
            switchboard.start_afresh()

    def is_on(self) -> bool:
        """Returns whether beats and operations must wait."""
        catch_up, switchboard = self._catch_up, self._switchboard()
        if catch_up.ending:
            return False
        offers = switchboard.offers if switchboard else {}
        situation = self._absences.situation(offers, self._log.clock() + LOOKAHEAD)
        is_on = catch_up.holds(situation, _monotonic())
        if is_on and not self._is_said:
            text = (
                f"{catch_up.reason}, so its work waits until it has caught up, or for"
                f" {catch_up.patience // times.SECOND} s if no peer answers"
            )
            logger.info("holding work: %s", text)
            self._show(text)
        elif self._is_said and not is_on:
            logger.info("work goes on: %s", catch_up.ending or "nothing is overdue")
            self._show("")
        if catch_up.ending:
            self._absences.end()
        self._is_said = is_on
        return is_on

    def close(self) -> None:
        """Records when the daemon stopped, unless it had yet to catch up."""
        if not self._is_said:
            self._absences.note_stop()

    def _show(self, text: str) -> None:
        with suppress(StorageError), self._log.database.writing() as db:
            set_fact(db, HELD, text.encode())


def _monotonic() -> int:
    return time.monotonic_ns() // 1000
