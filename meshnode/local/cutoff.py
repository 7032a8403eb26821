"""Whether a node is in touch with its team, read from its folder alone.

A node is *cut off* if it is revoked or not yet admitted, if the remote has shut it out and no peer
has synced with it since, or if it has teammates and has not been in sync for a day, by a live peer
or by the remote. A briefing reads this, so it imports little.
"""

from typing import NamedTuple

from meshnode.base import times
from meshnode.local.folder import Folder
from meshnode.mesh import contact
from meshnode.remote import setting, state, waiting
from meshnode.team.keys import node_id
from meshnode.team.membership import Team

LONG = times.DAY


class Contact(NamedTuple):
    """How a node stands to the other members."""

    is_alone: bool  # whether it is its mesh's only member
    is_connected: bool  # whether its daemon has a stream with a member now
    synced_at: int  # when it was last in sync, or 0 if never
    cause: str = ""  # why it counts as cut off, if it does
    cure: str = ""
    is_rejected: bool = False  # whether it is revoked or shut out, so that members drop its writes


def read(folder: Folder, team: Team) -> Contact:
    """Returns how the node stands. It calls no one."""
    members = {node_id(each.signing_key): each for each in team.members()}
    own = members.pop(team.node, None)
    others = {node: each for node, each in members.items() if not each.revoked}
    if own and not own.revoked and not others:
        return Contact(is_alone=True, is_connected=False, synced_at=0)
    with team.log.reading() as db:
        seen_at, is_connected = contact.last(db, others)
        remote, is_refused = state.read(db), contact.is_refused(db)
    now = team.log.clock()
    is_connected = is_connected and folder.daemon_pid() is not None
    synced_at = now if is_connected else max(seen_at, remote.succeeded_at)

    def cut_off(cause: str, cure: str, *, is_rejected: bool = False) -> Contact:
        return Contact(False, is_connected, synced_at, cause, cure, is_rejected)

    if is_refused or (own and own.revoked):
        cure = "ask an admin for an invitation, and join from a new folder"
        return cut_off("this node has been revoked", cure, is_rejected=True)
    if own is None and (wait := waiting.warning(team.log)):
        cause, _, cure = wait.rpartition("; ")
        return cut_off(cause, cure)
    if own is None:
        cure = "an admin's next sync does that, and then `meshnode sync` here"
        return cut_off("this node has not been admitted yet", cure)
    is_vouched_for = is_connected or seen_at >= remote.shut_out_at  # peers refuse a revoked node
    if remote.is_shut_out and not is_vouched_for and setting.shared(team.log):
        cause, _, cure = state.NOT_FOR_US.partition("; ")
        return cut_off(cause, cure, is_rejected=True)
    # There was no one to be in sync with before it joined, or before its first teammate did.
    in_team_at = max(own.admitted_at, min(each.admitted_at for each in others.values()))
    if now - max(synced_at, in_team_at) < LONG:
        return Contact(False, is_connected, synced_at)
    cure = "run `meshnode sync`, and `meshnode doctor` if that fails"
    if not synced_at:
        return cut_off("this node has never been in sync with another member", cure)
    return cut_off(f"this node was last in sync {times.format_age(now - synced_at)}", cure)
