"""Whose edits a node cannot see, so that an empty `who` is not taken for an all-clear."""

from meshnode.base.text import one_line
from meshnode.local import cutoff
from meshnode.local.folder import Folder
from meshnode.mesh import peers
from meshnode.team.keys import node_id
from meshnode.team.membership import Team

_MAX_NAMED = 3


def describe(folder: Folder, team: Team) -> str:
    """Returns a sentence on the teammates whose edits may be missing, or "". It calls no one."""
    contact = cutoff.read(folder, team)
    if contact.is_alone:
        return ""
    is_running = folder.daemon_pid() is not None
    if contact.cause:
        return f"Teammates' claims and edits may not show: {contact.cause}."
    with team.log.reading() as db:
        connected = {node for node, each in peers.sightings(db).items() if each.connected}
    seen = {team.node, *(connected if is_running else ())}
    names = sorted(
        e.name for e in team.members() if not e.revoked and node_id(e.signing_key) not in seen
    )
    if not names:
        return ""
    whose, more = one_line(", ".join(names[:_MAX_NAMED])), len(names) - _MAX_NAMED
    edits = f"edits by {whose} and {more} more" if more > 0 else f"edits by {whose}"
    if not is_running:
        return f"No daemon runs, so {edits} do not show; `meshnode up --detach` starts it."
    if not contact.is_connected:
        return f"No teammate is connected, so {edits} do not show."
    return f"With no direct connection, {edits} show only if a peer relays them."
