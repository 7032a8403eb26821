"""How a node and its peers stand, read from its folder alone."""

from dataclasses import dataclass
from datetime import datetime

from meshnode import times
from meshnode.folder import Folder
from meshnode.log import history
from meshnode.log.schema import get_fact
from meshnode.mesh import Standing, peers, sync_point
from meshnode.team.keys import node_id
from meshnode.team.membership import Team
from meshnode.team.projection import PROJECTION

# Facts, which the daemon sets.
PLUGIN_PROBLEMS = "plugin problems"
HTTP_URL = "http url"


@dataclass(frozen=True, slots=True)
class PeerStatus:
    name: str
    node: str
    connected: bool
    relation: Standing  # of the peer as last seen, to this node as it is now
    last_seen: datetime
    addresses: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Status:
    name: str
    node: str
    mesh: str
    heads: tuple[str, ...]
    occurrences: int
    members: int
    pid: int | None  # of the daemon; None if it is not running
    listen: str | None
    http: str | None  # the URL of the daemon's API
    peers: tuple[PeerStatus, ...]
    plugin_problems: tuple[str, ...]  # as of the daemon's last start


def read(folder: Folder, team: Team, occurrences: int) -> Status:
    pid, now = folder.daemon_pid(), team.log.clock()
    with team.log.reading(PROJECTION) as db:
        members = {node_id(each.signing_key): each for each in team.members()}
        addresses = peers.addresses(db)
        seen = []
        for node, sighting in peers.sightings(db).items():
            member = members.get(node)
            connected = sighting.connected and pid is not None
            if connected or not (node == team.node or (member and member.revoked)):
                status = PeerStatus(
                    name=member.name if member else node.hex()[:12],
                    node=node.hex(),
                    connected=connected,
                    relation=sync_point.standing(db, sighting.sync_point),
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
        )
