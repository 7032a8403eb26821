"""Invitations that are in the log, so that any member can honour one whose inviter is away.

An admin's `team.invited` has a token's terms and public keys. Each use, live or through the remote,
is a `team.redeemed` with the new member's certificates. Neither changes the roster's rules.
"""

import sqlite3
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from meshnode.base import times
from meshnode.errors import InputError, MembershipError
from meshnode.log.entries import Entry
from meshnode.log.events import decode_payload, is_bound
from meshnode.log.projections import Projection, Skipped, apply_each
from meshnode.team import invitations, projection
from meshnode.team.keys import Keys
from meshnode.team.membership import Team
from meshnode.team.roster import Member, Role, parse_key, parse_time

INVITED = "team.invited"
REDEEMED = "team.redeemed"

MAX_USES = 1_000_000

_WARNING_LIFETIME = 7 * times.DAY  # after an invitation has expired

_SCHEMA = (
    """
    CREATE TABLE team_invited (          -- by anyone; who is an admin is decided on reading
        at             INTEGER NOT NULL,
        id             BLOB NOT NULL,
        signer         BLOB NOT NULL,
        fingerprint    BLOB NOT NULL,    -- of the guest certificate
        signing_key    BLOB NOT NULL,
        encryption_key BLOB NOT NULL,
        role           TEXT NOT NULL,
        uses           INTEGER,          -- NULL for any number
        expires_at     INTEGER NOT NULL
    )
    """,
    """
    CREATE TABLE team_redeemed (
        at          INTEGER NOT NULL,
        id          BLOB NOT NULL,
        signer      BLOB NOT NULL,
        fingerprint BLOB NOT NULL,
        signing_key BLOB NOT NULL,       -- of the node that was let in
        certificate TEXT NOT NULL,
        authority   TEXT NOT NULL
    )
    """,
)


class SharedInvitation(NamedTuple):
    """An invitation as the log has it now."""

    fingerprint: bytes  # Of the token's guest certificate.
    inviter: Member
    signing_key: bytes  # Signs what the token's holders leave on the remote.
    encryption_key: bytes  # Lets them read the remote.
    role: Role
    uses: int | None  # None for any number.
    expires_at: int
    used_by: frozenset[bytes]  # The signing keys of the nodes that it let in.
    is_revoked: bool  # Only an ephemeral token can be.

    def refusal(self, now: int, applicant: bytes = b"") -> MembershipError | None:
        """Returns why it is no longer valid, or None. A node that it let in spends no more uses."""
        if self.inviter.revoked:
            cause = f"this invitation's inviter, {self.inviter.name}, has been revoked"
        elif self.is_revoked:
            cause = "this token has been revoked"
        elif self.uses and len(self.used_by) >= self.uses and applicant not in self.used_by:
            cause = "this invitation has already been used"
        else:
            return invitations.expired(self.expires_at) if now >= self.expires_at else None
        return MembershipError(f"{cause}; {invitations.ASK_AGAIN}")


def token_keys(guest_secret: bytes) -> Keys:
    """Returns the keys with which a token's holder reads the remote, and signs its letters."""
    return Keys(lambda: guest_secret)


def share(
    team: Team, fingerprint: bytes, keys: Keys, role: Role, uses: int | None, expires_at: int
) -> None:
    """Puts a new invitation in the log."""
    content = {
        "fingerprint": fingerprint.hex(),
        "signing_key": keys.public_key.hex(),
        "encryption_key": keys.encryption.public_key().public_bytes_raw().hex(),
        "role": role,
        "uses": uses,
        "expires": expires_at,
    }
    team.log.append([team.statement(INVITED, content)])


def note_use(
    team: Team, fingerprint: bytes, signing_key: bytes, certificate: bytes, authority: bytes
) -> None:
    """Puts in the log that an invitation has let a node in, with these certificates in PEM."""
    content = {
        "fingerprint": fingerprint.hex(),
        "signing_key": signing_key.hex(),
        "certificate": certificate.decode(),
        "authority": authority.decode(),
    }
    team.log.append([team.statement(REDEEMED, content)])


def by_fingerprint(team: Team) -> dict[bytes, SharedInvitation]:
    """Returns every invitation that an admin has shared, valid or not."""
    invited = """
        SELECT signer, fingerprint, signing_key, encryption_key, role, uses, expires_at
        FROM team_invited ORDER BY at, id
    """
    with team.log.reading(PROJECTION, projection.PROJECTION) as db:
        if not (rows := db.execute(invited).fetchall()):
            return {}
        admins, revoked = _admins(db), projection.revoked_keys(db)
        used: dict[bytes, set[bytes]] = {}
        query = "SELECT signer, fingerprint, signing_key FROM team_redeemed"
        for signer, fingerprint, key in db.execute(query):
            if signer in admins:
                used.setdefault(fingerprint, set()).add(key)
    found: dict[bytes, SharedInvitation] = {}
    for signer, fingerprint, signing_key, encryption_key, role, uses, expires_at in rows:
        if signer in admins and fingerprint not in found:
            terms = (signing_key, encryption_key, Role(role), uses, expires_at)
            state = (frozenset(used.get(fingerprint, ())), fingerprint in revoked)
            found[fingerprint] = SharedInvitation(fingerprint, admins[signer], *terms, *state)
    return found


def certificates_for(team: Team, fingerprint: bytes) -> list[tuple[bytes, bytes]]:
    """Returns each certificate and authority that this node was given for an invitation."""
    query = """
        SELECT signer, certificate, authority FROM team_redeemed
        WHERE fingerprint = ? AND signing_key = ? ORDER BY at, id
    """
    with team.log.reading(PROJECTION, projection.PROJECTION) as db:
        admins = _admins(db)
        rows = db.execute(query, (fingerprint, team.keys.public_key)).fetchall()
    return [(own.encode(), issuing.encode()) for signer, own, issuing in rows if signer in admins]


def overuse_warning(team: Team) -> str | None:
    """Returns a warning and its cure if admins who were apart let too many in on one invitation."""
    for each in by_fingerprint(team).values():
        if each.uses and len(each.used_by) > each.uses:
            users = [m for m in team.members() if m.signing_key in each.used_by and not m.revoked]
            # Nothing else can tell this node that all of them are welcome.
            is_recent = team.log.clock() < each.expires_at + _WARNING_LIFETIME
            if len(users) > each.uses and is_recent:
                return (
                    f"an invitation for {each.uses} let in {', '.join(m.name for m in users)}, as"
                    " two admins honoured it at once; `meshnode members revoke NAME` drops one"
                )
    return None


def _admins(db: sqlite3.Connection) -> dict[bytes, Member]:
    """As in the roster, a revoked admin's statements count."""
    return {each.signing_key: each for each in projection.members(db) if each.role is Role.ADMIN}


def _apply(db: sqlite3.Connection, entries: Sequence[Entry]) -> list[Skipped]:
    def add(entry: Entry) -> None:
        if not is_bound(entry.subject):
            raise InputError("a team event must be bound to its signer")
        data = decode_payload(entry.payload or b"")
        keys = map(parse_key, (entry.subject[1:], data.get("fingerprint"), data.get("signing_key")))
        about = (entry.at, entry.id, *keys)
        if entry.kind == REDEEMED:
            chains = (data.get("certificate"), data.get("authority"))
            if not all(isinstance(each, str) and each.isascii() for each in chains):
                raise InputError("a use of an invitation has certificates")
            db.execute("INSERT INTO team_redeemed VALUES (?,?,?,?,?,?,?)", (*about, *chains))
            return
        role, uses = data.get("role"), data.get("uses")
        is_counted = type(uses) is int and 1 <= uses <= MAX_USES
        if role not in list(Role) or not (is_counted or (uses, role) == (None, Role.EPHEMERAL)):
            raise InputError("an invitation has a role, and a number of uses")
        terms = (parse_key(data.get("encryption_key")), role, uses, parse_time(data.get("expires")))
        db.execute("INSERT INTO team_invited VALUES (?,?,?,?,?,?,?,?,?)", (*about, *terms))

    return apply_each(entries, add)


def _dump(db: sqlite3.Connection, local: bool) -> Iterable[object]:
    if not local:
        yield from db.execute("SELECT * FROM team_invited ORDER BY at, id")
        yield from db.execute("SELECT * FROM team_redeemed ORDER BY at, id")


PROJECTION = Projection("invitations", 1, (INVITED, REDEEMED), _SCHEMA, _apply, _dump)
