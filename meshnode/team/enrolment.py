"""How a node comes to be in a mesh: by founding it, or by invitation, application and welcome.

An admin, the *inviter*, makes an *invitation*: a token with a *guest* certificate, which lets its
holder connect. The joiner sends an *application* with its public keys. The inviter *admits* it by a
statement in the log, and answers with a *welcome* that has its certificates. An *ephemeral* token
joins nothing: its holders ask a member to act for them.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from cryptography import x509

from meshnode.base import times
from meshnode.errors import InputError, MembershipError, PeerError
from meshnode.log import codec, history, signatures
from meshnode.log.commits import MAX_COMMIT_BYTES
from meshnode.log.events import Event, decode_payload
from meshnode.log.schema import get_fact, set_fact
from meshnode.team import certificates, invitations, projection, shared_invitations, tokens
from meshnode.team.certificates import Authority, Chain, Credentials, from_pem, to_pem
from meshnode.team.keys import SECRET_BYTES, node_id, p256_key
from meshnode.team.membership import Team
from meshnode.team.roster import (
    ADMITTED,
    FOUNDED,
    REVOKED,
    Member,
    Role,
    check_name,
    parse_statement,
    unique_name,
)
from meshnode.team.shared_invitations import MAX_USES, token_keys
from meshnode.team.tokens import Invitation

# A guest certificate outlives its invitation, so that the inviter gets to say "expired" itself.
GUEST_GRACE = 7 * times.DAY

NOT_FOR_JOINING = "this token is ephemeral, and joins nothing; put it in MESHNODE_INVITE instead"

NO_CERTIFICATE = (
    "this node has lost its certificate; run `meshnode join` here with a new invitation, which"
    " keeps this node and its data"
)

Randomness = Callable[[int], bytes]


@dataclass(frozen=True, slots=True)
class Application:
    """A joiner's request to be admitted, with its public keys."""

    name: str  # as wished; the inviter makes it unique
    signing_key: bytes  # signs its commits
    encryption_key: bytes  # for mail that only it may read
    tls_key: bytes  # for its leaf certificate
    authority_key: bytes  # for its intermediate, if it becomes an admin
    proof: bytes = b""  # that the applicant holds `signing_key`

    def claim(self, guest_fingerprint: bytes) -> bytes:
        """Returns the bytes that `proof` signs, which tie the keys to one invitation."""
        keys = self.encryption_key + self.tls_key + self.authority_key
        return b"meshnode application\0" + guest_fingerprint + keys + self.name.encode()


@dataclass(frozen=True, slots=True)
class Welcome:
    """The inviter's answer to an application that it has admitted."""

    name: str  # as admitted
    first_commit: bytes  # packed; its id is the mesh's
    certificate: bytes  # a chain in PEM
    authority: bytes  # the same, or empty unless the new member is an admin


def found(team: Team, name: str, random: Randomness) -> None:
    """Starts a mesh of one, unless another process just has."""
    keys, now = team.keys, team.log.clock()
    root_key = p256_key(random(SECRET_BYTES))
    root, chain = certificates.new_root(root_key, team.node, keys.authority.public_key(), now)
    leaf = Authority(keys.authority, chain).issue_member(team.node, keys.tls.public_key(), now)
    content = _admission(_application(team, name), Role.ADMIN) | {"root": to_pem((root,)).decode()}
    with team.log.database.writing() as db:
        if not team.log.mesh:
            set_fact(db, "signing key", keys.public_key)
            _keep(team, name, root=(root,), certificate=leaf, authority=chain)
            team.log.found([team.statement(FOUNDED, content)])


def credentials(team: Team) -> Credentials:
    """Returns this node's TLS credentials.

    An admin also trusts its own intermediate, since its guests come without a chain.
    """
    with team.log.database.reading():
        if not certificate(team):
            raise MembershipError(NO_CERTIFICATE)
        trusted = _chain(team, "root") + _chain(team, "authority")
        return Credentials(trusted, team.keys.tls, _chain(team, "certificate"))


def has_credentials(team: Team) -> bool:
    """Returns whether this node's certificates are readable, and lead to the mesh's root."""
    try:
        root, own, issuing = (_chain(team, each) for each in ("root", "certificate", "authority"))
        chains = filter(None, (own, issuing))
        return bool(root and own) and all(certificates.is_under(c, root=root[0]) for c in chains)
    except (InputError, ValueError):
        return False


def can_invite(team: Team) -> bool:
    """Returns whether this node has the certificates that an admin needs."""
    return has_credentials(team) and bool(_chain(team, "authority"))


def mend_credentials(team: Team) -> None:
    """Drops the damaged certificates, and restores what the log and the intact ones allow."""
    with team.log.database.writing() as db:
        founding = codec.parse(history.load(db, [1], 0)[0]).events[0] if team.log.heads() else None
        if founding and founding.payload:
            set_fact(db, "root", decode_payload(founding.payload)["root"].encode())
        if member := team.member(team.node):
            set_fact(db, "name", member.name.encode())
        for which in ("root", "certificate", "authority"):
            try:
                chain, root = _chain(team, which), _chain(team, "root")
                is_intact = bool(root) and certificates.is_under(chain, root=root[0])
            except (InputError, ValueError):
                is_intact = False
            if not is_intact:
                set_fact(db, which, b"")
        if _chain(team, "authority") and not certificate(team):
            key, now = team.keys.tls.public_key(), team.log.clock()
            set_fact(db, "certificate", to_pem(authority(team).issue_member(team.node, key, now)))
        issuers = _chain(team, "certificate")[1:]
        if issuers and issuers[0].public_key() == team.keys.authority.public_key():
            set_fact(db, "authority", to_pem(issuers))


def admitted_keys(events: Iterable[Event]) -> Iterator[bytes]:
    """Yields the signing key of each node that one of these events admits."""
    for event in events:
        with suppress(InputError):
            if event.kind == ADMITTED and (each := parse_statement(event)).encryption_key:
                yield each.signing_key


def readmissions(team: Team) -> list[Event]:
    """Returns the statements that carry the other members' names and keys into a new mesh.

    None is an admin there. The revoked stay revoked, and the ephemeral tokens end.
    """
    with team.log.reading(projection.PROJECTION) as db:
        tls_keys = {s.signing_key: s.tls_key for s in projection.statements(db) if s.tls_key}
        others = [each for each in projection.members(db) if each.id != team.node.hex()]
    statements = []
    for member in others:
        key = {"signing_key": member.signing_key.hex()}
        content: dict[str, object] = {"role": Role.EPHEMERAL, "expires": 0}
        if member.role is not Role.EPHEMERAL:
            content = {"role": Role.MEMBER, "encryption_key": member.encryption_key.hex()}
        if member.signing_key in tls_keys:
            content["tls_key"] = tls_keys[member.signing_key].hex()
        statements.append(team.statement(ADMITTED, {"name": member.name} | key | content))
        if member.revoked:
            statements.append(team.statement(REVOKED, key))
    return statements


def authority(team: Team) -> Authority:
    """Returns what this admin issues certificates with, or raises MembershipError."""
    chain = _chain(team, "authority")
    if not chain:
        raise MembershipError("this admin lacks its certificate; join again with an admin's token")
    return Authority(team.keys.authority, chain)


def certificate(team: Team) -> bytes:
    """Returns our own chain in PEM. It changes on joining a mesh, and on renewal."""
    with team.log.database.reading() as db:
        return get_fact(db, "certificate")


def invite(
    team: Team,
    addresses: Sequence[str],
    role: Role,
    uses: int | None,
    lifetime: int,
    random: Randomness,
    name: str = "ci",
    remote: tuple[str, str] | None = None,
) -> str:
    """Returns a new token that lasts `lifetime` microseconds. Only an admin may make one.

    An ephemeral token is a member in the log, called `name`, and only it may have no limit on
    `uses`. Any member serves such a token. One with a limit works at its inviter alone, which
    counts the uses. With the URL and ref of a `remote`, the invitation goes in the log too.
    """
    team.require_admin("invite")
    is_ephemeral = role is Role.EPHEMERAL
    if not (is_ephemeral and uses is None) and not 1 <= (uses or 0) <= MAX_USES:
        raise InputError(f"an invitation has 1 to {MAX_USES:,} uses")
    now, secret = team.log.clock(), random(SECRET_BYTES)
    expires_at = now + lifetime
    with team.log.database.writing() as db:
        issuer = authority(team)
        guest = issuer.issue_guest(p256_key(secret).public_key(), now, expires_at + GUEST_GRACE)
        fingerprint = certificates.fingerprint(guest)
        if uses is not None:
            invitations.record(db, fingerprint, role, uses, expires_at)
        if is_ephemeral:
            about = {"name": check_name(name), "role": role, "signing_key": fingerprint.hex()}
            team.log.append([team.statement(ADMITTED, about | {"expires": expires_at})])
        if remote:
            shared_invitations.share(team, fingerprint, token_keys(secret), role, uses, expires_at)
        (root,) = _chain(team, "root")
        inviter = (team.log.mesh, team.node, expires_at, root)
    issuers = issuer.chain if uses is None else ()
    return tokens.encode(
        Invitation(*inviter, guest, secret, tuple(addresses), is_ephemeral, issuers, remote=remote)
    )


def recognise_ephemeral(team: Team, guest_fingerprint: bytes, job: bytes) -> Member:
    """Returns the member that an ephemeral token stands for, or raises MembershipError.

    Each distinct `job` spends a use, if the token has a limit.
    """
    member = next((m for m in team.ephemerals() if m.signing_key == guest_fingerprint), None)
    if member is None:
        raise MembershipError(
            "this node knows no such ephemeral token; make one with `meshnode invite --ephemeral`,"
            " and let this node sync with its inviter"
        )
    if member.revoked:
        raise MembershipError(f"the token {member.name} has been revoked; {invitations.ASK_AGAIN}")
    now, expires_at = team.log.clock(), member.expires_at or 0
    if now >= expires_at:
        raise invitations.expired(expires_at)
    with team.log.database.writing() as db:
        if invitations.is_recorded(db, guest_fingerprint):
            invitations.redeem(db, guest_fingerprint, job, now)
    return member


def apply(team: Team, invitation: Invitation, name: str) -> Application:
    """Returns this node's signed application to join by an invitation."""
    if invitation.is_ephemeral:
        raise MembershipError(NOT_FOR_JOINING)
    application = _application(team, name)
    claim = application.claim(certificates.fingerprint(invitation.guest))
    return replace(application, proof=team.keys.sign(claim))


def admit(team: Team, guest_fingerprint: bytes, application: Application) -> Welcome:
    """Checks an application, adds the member, and returns its welcome.

    The inviter calls this, or any admin if the invitation is in the log. The use is spent and the
    member added in one transaction.
    """
    key, now = application.signing_key, team.log.clock()
    if not signatures.is_signed_by(key, application.proof, application.claim(guest_fingerprint)):
        raise InputError("the application is not signed by the key that it names")
    if len(application.encryption_key) != SECRET_BYTES:
        raise InputError("the application's encryption key is malformed")
    tls_key = certificates.from_point(application.tls_key)
    application = replace(application, tls_key=certificates.public_point(tls_key))
    authority_key = certificates.from_point(application.authority_key)
    node = node_id(key)
    with team.log.database.writing() as db:
        shared = shared_invitations.by_fingerprint(team).get(guest_fingerprint)
        if shared and (refusal := shared.refusal(now, key)):
            raise refusal
        role = shared.role if shared else invitations.redeem(db, guest_fingerprint, key, now)
        if role is Role.EPHEMERAL:
            raise MembershipError(NOT_FOR_JOINING)
        team.require_admin("let a node in")
        member = team.member(node)
        if member is not None and member.revoked:
            raise MembershipError(
                f"{member.name} has been revoked from this mesh; join from a new folder"
            )
        if member is None or (role is Role.ADMIN and member.role is not role):
            taken = {name.casefold() for name in team.names().values()}
            name = member.name if member else unique_name(check_name(application.name), taken)
            content = _admission(replace(application, name=name), role)
            team.log.append([team.statement(ADMITTED, content)])
        member = team.recognise(node, b"")
        issuer = authority(team)
        is_admin = member.role is Role.ADMIN
        welcome = Welcome(
            name=member.name,
            first_commit=codec.pack(history.load(db, [1], MAX_COMMIT_BYTES)),
            certificate=to_pem(issuer.issue_member(node, tls_key, now)),
            authority=to_pem(issuer.issue_authority(node, authority_key, now) if is_admin else ()),
        )
        if shared and key not in shared.used_by:
            chains = (welcome.certificate, welcome.authority)
            shared_invitations.note_use(team, guest_fingerprint, key, *chains)
        return welcome


def accept(team: Team, invitation: Invitation, welcome: Welcome) -> None:
    """Moves the joiner to the inviter's mesh, with its own events, in one transaction."""
    first = codec.unpack(welcome.first_commit, invitation.mesh)
    if [commit.id for commit in first] != [invitation.mesh]:
        raise PeerError("the inviter answered for another mesh than its invitation names")
    with team.log.database.writing():
        move_in(team, invitation.mesh, welcome.name)
        team.log.receive(first)
        _keep(
            team,
            check_name(welcome.name),
            root=(invitation.root,),
            certificate=from_pem(welcome.certificate),
            authority=from_pem(welcome.authority),
        )


def move_in(team: Team, mesh: bytes, name: str) -> None:
    """Moves this node to `mesh` under `name`, unless it is there. Its events stay, pending.

    It keeps its former certificates until it gets new ones. They let its daemon run, and open no
    stream: a peer must be of the mesh that the log is.
    """
    with team.log.database.writing() as db:
        if team.log.mesh != mesh:
            invitations.forget_all(db)
            team.log.move_to(mesh)
            _keep(team, check_name(name))


def take_certificates(team: Team, root: x509.Certificate, own: bytes, issuing: bytes) -> None:
    """Keeps the chains in PEM that the log has for us. Raises InputError unless they are ours."""
    certificate, authority = from_pem(own), from_pem(issuing)
    pairs = [(certificate, team.keys.tls), *([(authority, team.keys.authority)] if issuing else [])]
    for chain, key in pairs:
        is_ours = chain and chain[0].public_key() == key.public_key()
        if not (is_ours and certificates.is_under(chain, root=root)):
            raise InputError("the certificate is not for this node")
    _keep(team, team.name, root=(root,), certificate=certificate, authority=authority)


def _application(team: Team, name: str) -> Application:
    return Application(
        check_name(name),
        team.keys.public_key,
        team.keys.encryption.public_key().public_bytes_raw(),
        certificates.public_point(team.keys.tls.public_key()),
        certificates.public_point(team.keys.authority.public_key()),
    )


def _admission(application: Application, role: Role) -> dict[str, str]:
    """Returns the payload of the statement that admits an applicant."""
    return {
        "name": application.name,
        "role": role,
        "signing_key": application.signing_key.hex(),
        "encryption_key": application.encryption_key.hex(),
        "tls_key": application.tls_key.hex(),
    }


def _chain(team: Team, which: str) -> Chain:
    with team.log.database.reading() as db:
        return from_pem(get_fact(db, which))


def _keep(team: Team, name: str, **chains: Chain) -> None:
    """Stores this node's name, and each chain as a fact under its keyword."""
    with team.log.database.writing() as db:
        set_fact(db, "name", name.encode())
        for which, chain in chains.items():
            set_fact(db, which, to_pem(chain))
