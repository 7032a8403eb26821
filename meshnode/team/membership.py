"""This node's view of its team: who is in it, and how a stranger proves to be."""

import unicodedata
from collections.abc import Mapping
from functools import cached_property

from meshnode.base.text import describe
from meshnode.errors import InputError, MembershipError, NotFoundError
from meshnode.log import entries, history
from meshnode.log.commits import MAX_COMMIT_BYTES
from meshnode.log.events import Event, bound_to, encode_payload, new_event
from meshnode.log.schema import get_fact
from meshnode.log.store import Log
from meshnode.team import projection
from meshnode.team.keys import Keys, node_id
from meshnode.team.projection import PROJECTION
from meshnode.team.roster import ADMITTED, REVOKED, Member, Role, parse_statement, roster


class Team:
    """The members of the mesh as this node's log has them."""

    def __init__(self, log: Log, keys: Keys) -> None:
        self.log = log
        self.keys = keys

    @cached_property
    def node(self) -> bytes:
        """This node's own id."""
        return node_id(self.keys.public_key)

    @property
    def name(self) -> str:
        """This node's name. Until its admission has arrived, the one that it enrolled under."""
        with self.log.reading(PROJECTION) as db:
            return projection.names(db).get(self.keys.public_key) or get_fact(db, "name").decode()

    def members(self) -> list[Member]:
        """Returns every node that was ever admitted, revoked or not, oldest first."""
        with self.log.reading(PROJECTION) as db:
            return [each for each in projection.members(db) if each.role is not Role.EPHEMERAL]

    def ephemerals(self) -> list[Member]:
        """Returns a member for each ephemeral token, even if it has expired or is revoked."""
        with self.log.reading(PROJECTION) as db:
            return [each for each in projection.members(db) if each.role is Role.EPHEMERAL]

    def listed(self) -> list[Member]:
        """Returns what `meshnode members` lists: all nodes, and the tokens that are still valid."""
        now = self.log.clock()
        valid = [m for m in self.ephemerals() if not m.revoked and now < (m.expires_at or 0)]
        return self.members() + valid

    def names(self) -> dict[bytes, str]:
        """Returns every member's name by signing key, and always our own."""
        with self.log.reading(PROJECTION) as db:
            names, ours = projection.names(db), self.keys.public_key
            return names if ours in names else {ours: self.name} | names

    def names_by_id(self) -> dict[str, str]:
        """Returns every member's name by node id in hex."""
        return {node_id(key).hex(): name for key, name in self.names().items()}

    def revoked_keys(self) -> set[bytes]:
        """Returns the signing keys of the revoked members."""
        with self.log.reading(PROJECTION) as db:
            return projection.revoked_keys(db)

    def member(self, node: bytes) -> Member | None:
        """Returns the member with this node id, revoked or not, or None."""
        return next((each for each in self.members() if node_id(each.signing_key) == node), None)

    def require_admin(self, action: str) -> None:
        """Raises MembershipError, which names `action`, unless this node is an admin."""
        members = [member for member in self.members() if not member.revoked]
        admins = {each.signing_key: each.name for each in members if each.role is Role.ADMIN}
        if self.keys.public_key not in admins:
            ask = " or ".join(list(admins.values())[:3]) or "one"
            raise MembershipError(f"only an admin may {action}, and this node is none; ask {ask}")

    def admin_warning(self) -> str | None:
        """Returns a warning and its cure if the team has fewer than two admins.

        A mesh of one is no team.
        """
        members = [member for member in self.members() if not member.revoked]
        admins = [each.name for each in members if each.role is Role.ADMIN]
        if members and not admins:
            return "this mesh has no admin; one member runs `meshnode refound`, and the others join"
        if len(admins) == 1 < len(members):
            return (
                f"{admins[0]} is the only admin, and no one could invite, revoke or renew without"
                " it; run `meshnode invite --admin` there, and `meshnode join TOKEN` on a second"
                " member"
            )
        return None

    def named(self, name: str) -> Member:
        """Returns the member or token with this name in any letter case, or this start of an id."""
        everyone = self.members() + self.ephemerals()
        wanted = unicodedata.normalize("NFC", name).strip().casefold()
        found = [each for each in everyone if each.name.casefold() == wanted]
        if not found and entries.is_id_prefix(wanted):
            found = [each for each in everyone if each.id.startswith(wanted)]
        if len(found) != 1:
            raise NotFoundError(
                f"no member is called {describe(name)}; `meshnode members` lists them"
            )
        return found[0]

    def revoke(self, name: str) -> Member:
        """Revokes a member or token, and returns it. No admin revokes itself, so one remains."""
        with self.log.database.writing():
            self.require_admin("revoke")
            member = self.named(name)
            if member.signing_key == self.keys.public_key:
                raise MembershipError(
                    "a node cannot revoke itself; ask another admin, or make one with"
                    " `meshnode invite --admin`"
                )
            if not member.revoked:
                content = {"signing_key": member.signing_key.hex()}
                self.log.append([self.statement(REVOKED, content)])
            return self.named(member.id)

    def statement(self, kind: str, content: Mapping[str, object]) -> Event:
        """Returns a team event in this node's name, for the caller to append to the log."""
        subject = bound_to(self.keys.public_key)
        return new_event(kind, self.log.clock(), encode_payload(content), subject=subject)

    def introduction(self) -> bytes:
        """Returns the commits that lead from the founder to our admission, packed for a Hello."""
        from meshnode.log import codec

        with self.log.reading(PROJECTION) as db:
            members = {member.signing_key: member for member in projection.members(db)}
            events = []
            member = members.get(self.keys.public_key)
            while member is not None and member.admitted_by != member.signing_key:
                events.append(entries.find(db, member.admission.hex()).position)
                member = members[member.admitted_by]
            commits = sorted({commit for commit, _ in entries.carriers(db, events).values()})
            return codec.pack(history.load(db, commits, MAX_COMMIT_BYTES))

    def recognise(self, node: bytes, introduction: bytes) -> Member:
        """Returns the current member with this node id, known from our log or its introduction.

        Raises MembershipError for anyone else, and InvalidCommitError for a forged introduction. A
        revoked admin can introduce no one.
        """
        member = self.member(node) or self._introduced(node, introduction)
        if member is None:
            raise MembershipError(f"node {node.hex()[:12]} is not a member of this mesh")
        if member.revoked:
            raise MembershipError(f"{member.name} has been revoked from this mesh")
        return member

    def _introduced(self, node: bytes, introduction: bytes) -> Member | None:
        """Returns the member that `node` would be if our log had the introduction's commits."""
        from meshnode.log import codec

        with self.log.reading(PROJECTION) as db:
            founding, *known = projection.statements(db)
            revoked = projection.revoked_keys(db)
        for commit in codec.unpack(introduction, self.log.mesh):
            for event in commit.events:
                if event.kind == ADMITTED and commit.author not in revoked:
                    try:
                        known.append(parse_statement(event))
                    except InputError:
                        return None
        durable = (m for m in roster(founding, known) if m.role is not Role.EPHEMERAL)
        return next((m for m in durable if node_id(m.signing_key) == node), None)
