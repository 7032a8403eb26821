"""Whether what a node writes gets to its team, so that the answer to a write can say what is so."""

from dataclasses import dataclass, replace
from datetime import datetime

from meshnode.base import times
from meshnode.local import config, cutoff
from meshnode.local.folder import Folder
from meshnode.mesh import peers
from meshnode.remote import setting, state
from meshnode.team.membership import Team


@dataclass(frozen=True, slots=True)
class Sharing:
    """Where a shared write goes from this node. `str()` gives the words that follow "Saved"."""

    reaches_team: bool  # whether a connected member or a working remote is there to take it
    reason: str  # if not, why, in a few words
    last_sync: datetime | None  # by a live peer or the remote; None if never, or if it is alone
    cut_off: bool = False  # whether it is revoked, shut out, not admitted, or a day out of sync
    personal: bool = False  # whether this is a personal node, which has no team

    def __str__(self) -> str:
        if self.personal and self.cut_off:
            return f"in your personal notes, on this machine only ({self.reason})"
        if self.personal:
            return "in your personal notes"
        return "for the team" if self.reaches_team else f"on this machine ({self.reason})"

    def of_write(self, *, private: bool) -> "Sharing":
        """Returns where one write goes: a private one, nowhere."""
        return replace(self, reaches_team=False, reason="it is private") if private else self

    def to_json(self) -> dict[str, object]:
        """The key `sharing` in the JSON of a write."""
        at = self.last_sync and times.format_time(times.from_datetime(self.last_sync))
        return {"reaches_team": self.reaches_team, "reason": self.reason, "last_sync": at}


def read(folder: Folder, team: Team) -> Sharing:
    """Returns where a write would go now. It calls no one."""
    contact = cutoff.read(folder, team)
    if folder.is_personal:
        reason = folder.addressed(contact.cause) or "a personal node has no team"
    else:
        reason = contact.cause or _obstacle(folder, team, contact)
    last_sync = times.to_datetime(contact.synced_at) if contact.synced_at else None
    return Sharing(not reason, reason, last_sync, bool(contact.cause), folder.is_personal)


def _obstacle(folder: Folder, team: Team, contact: cutoff.Contact) -> str:
    """What keeps a write on a node that is not cut off, or nothing."""
    if contact.is_alone:
        return "no teammate has joined this mesh"
    if contact.is_connected:
        return ""
    if setting.shared(team.log):
        with team.log.reading() as db:
            remote = state.read(db)
        if remote.error == state.NOT_YET_FOR_US:  # members can read what it pushes
            return ""
        if remote.error:
            return "the last exchange with the remote failed; `meshnode status` says why"
        return "" if remote.succeeded_at else "the remote is untried; `meshnode sync` sends it"
    if folder.daemon_pid() is None:
        with team.log.reading() as db:
            if peers.addresses(db) or config.load(folder.config).peers:
                return "no daemon runs; `meshnode sync` or `meshnode up` sends it"
        return (
            "no daemon runs, and there is no remote or known peer; `meshnode up` looks for"
            " teammates, and `meshnode peers add HOST:PORT` names one"
        )
    return "no teammate is connected; it goes when one is"
