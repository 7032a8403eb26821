"""What tools need of the node that they are on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from meshnode import config, status
from meshnode.folder import Folder
from meshnode.memory import Memory
from meshnode.records import Records
from meshnode.team.membership import Team
from meshnode.users import User


@dataclass(frozen=True, slots=True)
class Site:
    folder: Folder
    team: Team
    records: Records  # may write meshnode's own collections
    memory: Memory
    # Hears of each run with an origin, in the transaction that ends it: the user, that and the run.
    on_end: Callable[[str, Mapping[str, str], Mapping[str, Any]], object]

    def is_here(self, user: User) -> bool:
        return user.node == self.team.node.hex()

    def settings(self) -> config.Config:
        return config.load(self.folder.config)

    def connected(self) -> set[str]:
        return {
            peer.node for peer in status.read(self.folder, self.team, 0).peers if peer.connected
        }
