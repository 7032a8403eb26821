"""The first frame each way, in which both sides prove to be current members.

The *dialler* opened the connection and speaks first; the *acceptor* answers. The *nonce* is the
dialler's random `instance` and the number of its attempt. An *introduction* is the commits that
admit a node, for a peer whose log lacks them.

TLS has shown that the peer holds a certificate under our root. That is not enough, because a
revoked admin keeps its intermediate. So each side also signs, with the key that the log knows it
by, the dialler's certificate and nonce. Someone in the middle would have to show the acceptor
another certificate than the dialler's, and then neither proof fits.
"""

from dataclasses import dataclass

from meshnode.errors import MembershipError
from meshnode.log import signatures
from meshnode.mesh import sync_point
from meshnode.mesh.sync.frames import Hello
from meshnode.team import Member
from meshnode.team.membership import Team


@dataclass(frozen=True, slots=True)
class Connection:
    """What the transport knows of a stream."""

    node: bytes  # the node that the peer's certificate names
    dialled: bool  # by us
    dialler_certificate: bytes  # its SHA-256


def greet(
    team: Team,
    connection: Connection,
    *,
    instance: bytes,
    attempt: int,
    neighbours: frozenset[bytes],
    once: bool,
    answering: Hello | None,
) -> Hello:
    """Returns the dialler's Hello or, given the one that it is `answering`, the acceptor's."""
    mesh = team.log.mesh
    dialler = (answering.instance, answering.attempt) if answering else (instance, attempt)
    nonce = _nonce(*dialler)
    introduce = answering is None or answering.wants_introduction
    with team.log.reading() as db:
        point = sync_point.ours(db)
    return Hello(
        mesh=mesh,
        instance=instance,
        attempt=attempt,
        proof=team.keys.sign(_claim(mesh, connection, connection.node, connection.dialled, nonce)),
        introduction=team.introduction() if introduce else b"",
        wants_introduction=connection.dialled and team.member(connection.node) is None,
        sync_point=point,
        neighbours=neighbours,
        clock=team.log.clock(),
        once=once,
    )


def check(team: Team, connection: Connection, theirs: Hello, diallers: Hello) -> Member:
    """Returns the member who sent `theirs`, or raises MembershipError.

    `diallers` is the stream's first Hello.
    """
    mesh = team.log.mesh
    if theirs.mesh != mesh:
        raise MembershipError("the two nodes belong to different meshes")
    member = team.recognise(connection.node, theirs.introduction)
    nonce = _nonce(diallers.instance, diallers.attempt)
    claim = _claim(mesh, connection, team.node, not connection.dialled, nonce)
    if not signatures.is_signed_by(member.signing_key, theirs.proof, claim):
        raise MembershipError(f"the peer has a certificate for {member.name}, but not its key")
    return member


def _nonce(instance: bytes, attempt: int) -> bytes:
    return attempt.to_bytes(8) + instance


def _claim(mesh: bytes, connection: Connection, to: bytes, by_dialler: bool, nonce: bytes) -> bytes:
    """Returns the bytes that one side signs as its proof."""
    side = b"meshnode hello\0" if by_dialler else b"meshnode answer\0"
    return side + mesh + connection.dialler_certificate + to + nonce
