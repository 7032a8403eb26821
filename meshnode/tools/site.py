"""What tools need of the node that they are on."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from meshnode.base import system
from meshnode.local import config, status
from meshnode.local.folder import Folder
from meshnode.memory import Memory
from meshnode.records import Records
from meshnode.team.membership import Team
from meshnode.team.users import User

EXECUTED = "tool.executed"  # the kind of the notices that make up the audit trail
EXPIRED = "/run/expired"  # the signal to delete a run that has ended


@dataclass(frozen=True, slots=True)
class ToolSite:
    """The parts of a node that tools work with."""

    folder: Folder
    team: Team
    records: Records  # may write meshnode's own collections
    memory: Memory
    # Hears of each run with an origin, in the transaction that ends it: the user, that and the run.
    on_end: Callable[[str, Mapping[str, str], Mapping[str, Any]], object]

    def is_here(self, user: User) -> bool:
        """Whether a user is one of this node's."""
        return user.node == self.team.node.hex()

    def settings(self) -> config.Config:
        return config.load(self.folder.config)

    @contextmanager
    def standing_in(self, work: str, *, waits: bool = False) -> Iterator[bool]:
        """Takes the lock for doing the daemon's `work`, and yields whether the caller may do it.

        Only one process at a time may, and only while no daemon runs.
        """
        lock = os.open(self.folder.path / f"{work}.lock", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            yield system.try_lock(lock, waits=waits) and self.folder.daemon_pid() is None
        finally:
            os.close(lock)

    def connected(self) -> set[str]:
        """Returns the ids of the peers that the daemon is connected to."""
        peers = status.read(self.folder, self.team, 0).peers
        return {peer.node for peer in peers if peer.connected}
