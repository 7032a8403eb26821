"""Finds out that a node has been away, and how it stands since, for the rule in `catch_up`."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

from meshnode.errors import MeshnodeError, StorageError
from meshnode.heartbeat import awaiters, operations, queue
from meshnode.heartbeat.catch_up import LONG, Absence, CatchUp, Situation
from meshnode.heartbeat.schema import last_beat_at
from meshnode.log import history
from meshnode.log.schema import get_fact, last_commit, set_fact
from meshnode.node.core import Core
from meshnode.team import Role

Offers = Mapping[bytes, Collection[bytes]]  # the heads of each peer that has answered, by node id

# Facts.
_KEY_FILE = "key file"  # its inode and time of change, which no copy keeps
_STOPPED_AT = "heartbeat stopped at"

_WORKFLOW_TIMERS = "/workflow/*"
_HOUSEKEEPING = ("/memory/*", "/mail/*", "/node/*")


def mark_restored(core: Core) -> None:
    """Makes the node catch up before it next does any work."""
    with core.log.database.writing() as db:
        set_fact(db, _KEY_FILE, b"restored")


class Absences:
    """Reads and keeps what a node knows of its own absences."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._log = core.log
        self._last_operation = 0  # of those from before the absence
        self._looked_at: int | None = None

    def begin(self, length: int | None = None) -> Absence:
        """Returns the absence that ends now. By default it began when the heartbeat last ran."""
        with self._log.reading() as db:
            self._last_operation = operations.last_number(db)
            key_file = get_fact(db, _KEY_FILE)
            active_at = max(last_beat_at(db), int(get_fact(db, _STOPPED_AT) or 0))
        if not key_file:
            self.end()
        if length is None:
            length = abs(self._log.clock() - active_at) if active_at else 0
        return Absence(length, is_restored=key_file not in (b"", self._key_file()))

    def end(self) -> None:
        """Records that the folder no longer counts as restored."""
        self._set(_KEY_FILE, self._key_file())

    def note_stop(self) -> None:
        self._set(_STOPPED_AT, b"%d" % self._log.clock())

    def situation(self, offers: Offers, due_by: int) -> Situation:
        """Returns how the node stands, where what is due by that time counts as overdue."""
        team = self._core.team
        peers = [each for each in team.members() if each.role is not Role.EPHEMERAL]
        others = {each.id for each in peers if not each.revoked} - {team.node.hex()}
        answers = [heads for node, heads in offers.items() if node.hex() in others]
        with self._log.reading() as db:
            timers = queue.count_timers(db, due_by, "*")
            chores = sum(queue.count_timers(db, due_by, each) for each in _HOUSEKEEPING)
            deadline = awaiters.next_due(db)
            return Situation(
                others=len(others),
                answered=len(answers),
                awaited=sum(not history.holds(db, frozenset(heads)) for heads in answers),
                commits=last_commit(db),
                has_due_timer=queue.count_timers(db, due_by, _WORKFLOW_TIMERS) > 0,
                has_old_work=timers > chores
                or (deadline is not None and deadline <= due_by)
                or operations.has_open(db, self._last_operation),
            )

    def catch_up_once(self, sync: Callable[[], object], at: int) -> None:
        """Calls `sync` if a daemon would hold its work now. It is for a node that has none."""
        pause = None if self._looked_at is None else abs(at - self._looked_at)
        self._looked_at = at
        if pause is not None and pause < LONG:
            return
        absence = self.begin(pause)
        if CatchUp(absence, 0).holds(self.situation({}, at), 0):
            with suppress(MeshnodeError):  # no peer answered
                sync()
        self.end()

    def _key_file(self) -> bytes:
        try:
            status = self._core.folder.key.stat()
        except OSError:
            return b"missing"
        return b"%d %d" % (status.st_ino, status.st_ctime_ns)

    def _set(self, fact: str, value: bytes) -> None:
        with self._log.reading() as db:
            if get_fact(db, fact) == value:
                return
        with suppress(StorageError), self._log.database.writing() as db:
            set_fact(db, fact, value)
