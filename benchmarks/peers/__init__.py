"""What meshnode is measured against. Each module says how its tool is set up."""

import os
from collections.abc import Callable
from typing import NamedTuple


class Peer(NamedTuple):
    """A tool that may be missing. Only the variable WITHOUT leaves it out."""

    name: str
    is_installed: Callable[[], object]
    cure: str

    @property
    def is_wanted(self) -> bool:
        return self.name.lower() not in os.environ.get("WITHOUT", "").lower().split(",")

    def require(self) -> None:
        if self.is_wanted and not self.is_installed():
            raise SystemExit(
                f"{self.name} is not installed; {self.cure}, or set WITHOUT={self.name.lower()}"
            )
