"""Who is working where: the edits of the last minutes, and claims. Both only advise."""

from typing import TYPE_CHECKING

from meshnode.base import lazy

if TYPE_CHECKING:
    from meshnode.presence.api import Presence
    from meshnode.presence.claims import Claim
    from meshnode.presence.views import Claimed, Released, Work
else:
    __getattr__ = lazy.exports(
        __name__, {".api": "Presence", ".claims": "Claim", ".views": "Claimed Released Work"}
    )

__all__ = ["Claim", "Claimed", "Presence", "Released", "Work"]
