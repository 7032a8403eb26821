"""How a node and its peers stand, read from its folder alone."""

from dataclasses import dataclass
from datetime import datetime

from meshnode.base import times
from meshnode.local import cutoff
from meshnode.local.folder import Folder
from meshnode.log import history
from meshnode.log.schema import get_fact
from meshnode.mesh import Standing, peers, sync_point
from meshnode.remote import waiting
from meshnode.team.keys import node_id
from meshnode.team.membership import Team
from meshnode.team.projection import PROJECTION
from meshnode.team.shared_invitations import overuse_warning

# Facts, which the daemon sets.
PLUGIN_PROBLEMS = "plugin problems"
HTTP_URL = "http url"
HELD = "work held"


@dataclass(frozen=True, slots=True)
class PeerStatus:
    """How one peer stood when this node last heard from it."""

    name: str
    node: str  # its id, in hex
    connected: bool  # to this node's daemon, now
    relation: Standing  # of the peer as last seen, to this node as it is now
    last_seen: datetime
    addresses: tuple[str, ...]  # at which it has answered
    state: str = ""  # `relation`, but "not connected" for one that was in sync only when last seen


@dataclass(frozen=True, slots=True)
class RemoteStatus:
    """The mesh's remote, and how this node stands with it. No URL here has credentials."""

    url: str  # As the mesh knows it.
    ref: str
    own_url: str | None  # By which this node reaches it. None if it may not: see `error`.
    exchanged_at: datetime | None  # When this node last read all of it, to within a minute.
    unsent: int  # This node's commits that the remote lacked then, or that were made since.
    error: str | None  # Why this node cannot use it, or why the last exchange failed.


@dataclass(frozen=True, slots=True)
class Status:
    """A snapshot of a node, its daemon and its peers, as `meshnode status` shows it."""

    name: str
    node: str  # its id, in hex
    mesh: str  # the mesh's id, in hex
    heads: tuple[str, ...]  # the ids of the commits that have no child
    occurrences: int  # how many the memory has
    members: int  # how many nodes, leaving out the revoked
    pid: int | None  # of the daemon; None if it is not running
    listen: str | None  # where the running daemon serves its peers
    http: str | None  # the URL of the daemon's API
    peers: tuple[PeerStatus, ...]
    plugin_problems: tuple[str, ...]  # as of the daemon's last start
    warnings: tuple[str, ...] = ()  # each with its cure, after a semicolon
    held: str | None = None  # why the daemon holds its work back, while it does
    last_sync: datetime | None = None  # by a live peer or the remote; None if never, or if alone
    remote: RemoteStatus | None = None  # None if the mesh has none
    waiting: bool = False  # it has asked to join through the remote, and is not let in yet


def read(
    folder: Folder, team: Team, occurrences: int, remote: RemoteStatus | None = None
) -> Status:
    """Returns the node's status. It calls neither the daemon nor any peer."""
    pid, now = folder.daemon_pid(), team.log.clock()
    contact = cutoff.read(folder, team)
    cut_off = contact.cause and f"{contact.cause}; {contact.cure}"
    concerns = [cut_off, team.admin_warning(), overuse_warning(team)]
    with team.log.reading(PROJECTION) as db:
        members = {node_id(each.signing_key): each for each in team.members()}
        addresses = peers.addresses(db)
        seen = []
        for node, sighting in peers.sightings(db).items():
            member = members.get(node)
            connected = sighting.connected and pid is not None
            if connected or not (node == team.node or (member and member.revoked)):
                relation = sync_point.standing(db, sighting.sync_point)
                is_unknown = relation is Standing.IN_SYNC and not connected
                status = PeerStatus(
                    name=member.name if member else node.hex()[:12],
                    node=node.hex(),
                    connected=connected,
                    relation=relation,
                    state="not connected" if is_unknown else relation.value,
                    last_seen=times.to_datetime(now if connected else sighting.seen_at),
                    addresses=tuple(str(each) for each in addresses if addresses[each] == node),
                )
                seen.append(status)
        listen, url = peers.own_address(db), get_fact(db, HTTP_URL).decode()
        return Status(
            name=team.name,
            node=team.node.hex(),
            mesh=team.log.mesh.hex(),
            heads=tuple(sorted(head.hex() for head in history.heads(db))),
            occurrences=occurrences,
            members=sum(not member.revoked for member in members.values()),
            pid=pid,
            listen=str(listen) if listen and pid is not None else None,
            http=url if url and pid is not None else None,
            peers=tuple(sorted(seen, key=lambda peer: peer.name)),
            plugin_problems=tuple(get_fact(db, PLUGIN_PROBLEMS).decode().splitlines()),
            warnings=tuple(folder.addressed(each) for each in concerns if each),
            held=(get_fact(db, HELD).decode() or None) if pid is not None else None,
            last_sync=times.to_datetime(contact.synced_at) if contact.synced_at else None,
            remote=remote,
            waiting=waiting.request(team.log) is not None,
        )
