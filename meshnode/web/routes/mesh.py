"""How the node stands: its peers, the members of its mesh, and the commits that it holds."""

from collections import Counter
from collections.abc import Mapping
from datetime import datetime

from meshnode import team
from meshnode.base import times
from meshnode.local.status import PeerStatus, RemoteStatus, Status
from meshnode.log import codec, commits, history
from meshnode.team.keys import node_id
from meshnode.web import routing
from meshnode.web.calls import Caller
from meshnode.web.models import Model, fields_of
from meshnode.web.paging import Page, Paging

router = routing.router("mesh")


@fields_of(PeerStatus)
class Peer(Model):
    """Another node, and how its log compares with this one's."""


@fields_of(RemoteStatus)
class MeshRemote(Model):
    """The mesh's git remote, and how this node stands with it."""


@fields_of(Status, without=["pid"])
class NodeStatus(Model):
    """This node, its mesh and its peers."""

    peers: list[Peer]
    remote: MeshRemote | None


class Member(Model):
    name: str
    node: str
    role: team.Role
    joined: datetime
    revoked: bool
    expires: datetime | None


class Commit(Model):
    id: str
    parents: list[str]
    author: str
    node: str
    sequence: int
    depth: int
    at: datetime
    events: dict[str, int]  # how many of each kind


@router.get("/status", response_model=NodeStatus)
def get_status(call: Caller) -> object:
    return call.node.status()


@router.get("/peers")
def list_peers(call: Caller, pager: Paging) -> Page[Peer]:
    """The members that this node has exchanged commits with."""
    keys = {"name": lambda each: each.name, "lastSeen": lambda each: each.last_seen}
    return pager.cut(call.node.status().peers, keys, descending=False)


@router.get("/members")
def list_members(call: Caller, pager: Paging) -> Page[Member]:
    keys = {"joined": lambda each: each.admitted_at, "name": lambda each: each.name}
    return pager.cut(call.node.members(), keys, _member, descending=False)


def _member(member: team.Member) -> Member:
    return Member(
        name=member.name,
        node=member.id,
        role=member.role,
        joined=times.to_datetime(member.admitted_at),
        revoked=member.revoked,
        expires=times.to_datetime(member.expires_at) if member.expires_at else None,
    )


@router.get("/commits")
def list_commits(call: Caller, pager: Paging) -> Page[Commit]:
    """The last to reach this node comes first, and so each comes before its parents."""
    names = call.core.team.names()
    with call.core.log.reading() as db:
        found, total = history.page(db, pager.window("arrival"))
    return pager.page((_commit(codec.parse(each), names) for each in found), total)


def _commit(commit: commits.Commit, names: Mapping[bytes, str]) -> Commit:
    node = node_id(commit.author).hex()
    return Commit(
        id=commit.id.hex(),
        parents=[parent.hex() for parent in commit.parents],
        author=names.get(commit.guest or commit.author, node[:12]),
        node=node,
        sequence=commit.sequence,
        depth=commit.depth,
        at=times.to_datetime(commit.at),
        events=Counter(event.kind for event in commit.events),
    )
