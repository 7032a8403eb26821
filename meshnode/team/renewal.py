"""Certificates are renewed through the log, so a member need never meet an admin.

1. An admin issues a new certificate to each member, itself too, that has under two years left.
2. A member takes the one in the log that lasts longest.

So a machine that was in sync when it was closed can stay closed for two years.
"""

from contextlib import suppress

from meshnode.base import times
from meshnode.errors import InputError, MembershipError
from meshnode.log.schema import set_fact
from meshnode.team import certificates, enrolment, projection
from meshnode.team.certificates import LEAF_LIFETIME, expiry
from meshnode.team.keys import node_id
from meshnode.team.membership import Team
from meshnode.team.roster import RENEWED, Member, Role, Statement

RENEW_WITHIN = 2 * 365 * times.DAY

REJOIN = "run `meshnode join` here with a new invitation, which keeps this node and its data"


def renew(team: Team) -> None:
    """Issues the certificates that are due and takes our best one. It writes only if it must."""
    if _due(team):
        with team.log.database.writing():
            _issue(team, _due(team))
    _take_best(team)


def expires_at(team: Team) -> int:
    """Returns when this node's certificate expires, in microseconds."""
    if not (chain := certificates.from_pem(enrolment.certificate(team))):
        raise MembershipError(enrolment.NO_CERTIFICATE)
    return expiry(chain[0])


def require_valid(team: Team) -> None:
    """Raises MembershipError if our certificate has expired. TLS would not say why it failed."""
    if (moment := expires_at(team)) <= team.log.clock():
        raise MembershipError(
            f"this node's certificate expired at {times.format_time(moment)}; unless this"
            f" machine's clock is wrong, {REJOIN}"
        )


def _due(team: Team) -> dict[bytes, bytes]:
    """Returns the TLS key of each member that this node should renew, by signing key."""
    members, statements = _from_admins(team)
    if team.keys.public_key not in {m.signing_key for m in members if m.role is Role.ADMIN}:
        return {}
    tls_keys = {each.signing_key: each.tls_key for each in statements if each.tls_key}
    ends = {each.signing_key: each.admitted_at + LEAF_LIFETIME for each in members}
    for each in statements:
        if each.kind == RENEWED and each.signing_key in ends:
            ends[each.signing_key] = max(ends[each.signing_key], each.expires_at or 0)
    limit = team.log.clock() + RENEW_WITHIN
    return {key: tls_keys[key] for key, end in ends.items() if end < limit and key in tls_keys}


def _issue(team: Team, due: dict[bytes, bytes]) -> None:
    issuer, now = enrolment.authority(team), team.log.clock()
    renewals = []
    for signing_key, tls_key in due.items():
        with suppress(InputError):
            chain = issuer.issue_member(node_id(signing_key), certificates.from_point(tls_key), now)
            content = {
                "signing_key": signing_key.hex(),
                "expires": expiry(chain[0]),
                "certificate": certificates.to_pem(chain).decode(),
            }
            renewals.append(team.statement(RENEWED, content))
    team.log.append(renewals)


def _take_best(team: Team) -> None:
    """Switches to the longest-lasting certificate for us in the log, if it outlasts ours."""
    current, mesh = expires_at(team), team.log.mesh
    offers = [
        each
        for each in _from_admins(team)[1]
        if each.kind == RENEWED
        and each.signing_key == team.keys.public_key
        and (each.expires_at or 0) > current
    ]
    for offer in sorted(offers, key=lambda each: each.expires_at or 0, reverse=True):
        if _fits(team, offer):
            with team.log.database.writing() as db:
                if team.log.mesh == mesh:
                    set_fact(db, "certificate", offer.certificate.encode())
            return


def _fits(team: Team, offer: Statement) -> bool:
    """Returns whether peers would accept this certificate from us. If not, it would lock us out."""
    try:
        chain = certificates.from_pem(offer.certificate.encode())
    except InputError:
        return False
    ours = enrolment.credentials(team)
    return (
        bool(chain)
        and certificates.is_under(chain, root=ours.trusted[0])
        and chain[0].public_key() == ours.key.public_key()
        and certificates.named_node(chain[0]) == team.node
        and expiry(chain[0]) == offer.expires_at
    )


def _from_admins(team: Team) -> tuple[list[Member], list[Statement]]:
    """Returns the current members, and the statements that admins made."""
    with team.log.reading(projection.PROJECTION) as db:
        members, statements = team.members(), projection.statements(db)
    admins = {each.signing_key for each in members if each.role is Role.ADMIN}
    current = [each for each in members if not each.revoked]
    return current, [each for each in statements if each.signer in admins]
