"""The daemon's chores: renewing certificates, finishing purges, labelling, and expiring events."""

from contextlib import suppress

import trio
from trio import to_thread

from meshnode.errors import StorageError
from meshnode.log import entries
from meshnode.node import lifetimes
from meshnode.team import renewal
from meshnode.team.membership import Team
from meshnode.tools import runner
from meshnode.workflows.on_node import COLLECTION, RecordStorage

UPKEEP_SECONDS = 5.0
_SWEEP_PAUSE_SECONDS = 0.05
_LABEL_STEPS = 16


class Upkeep:
    def __init__(self, team: Team) -> None:
        self._team = team
        self._purges_scrubbed = 0

    async def run(self) -> None:
        while True:
            await to_thread.run_sync(self._do_chores)
            has_more = await to_thread.run_sync(lifetimes.sweep, self._team.log)
            await trio.sleep(_SWEEP_PAUSE_SECONDS if has_more else UPKEEP_SECONDS)

    def _do_chores(self) -> None:
        with suppress(StorageError):  # on a full disk, the next round tries again
            self._scrub()
            renewal.renew(self._team)
            for storage in (RecordStorage(self._team, COLLECTION), runner.storage(self._team)):
                storage.labels.update(_LABEL_STEPS)

    def _scrub(self) -> None:
        """Empties the WAL of purged payloads, if a long read or a crash kept the purge from it."""
        database = self._team.log.database
        with database.reading() as db:
            purges = entries.count_purged(db)
        if purges != self._purges_scrubbed and database.scrub():
            self._purges_scrubbed = purges
