"""A node's dealings with other nodes, short of the daemon: inviting, joining and syncing once."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING

from meshnode.errors import InputError, MembershipError, NotFoundError, PeerError
from meshnode.local import config
from meshnode.local.folder import Folder
from meshnode.mesh import Progress, peers
from meshnode.mesh.addresses import ANYWHERE, LOOPBACK, Address, likeliest_first, reachable_at
from meshnode.node import sync_once
from meshnode.node.core import Core
from meshnode.node.remote import Remote
from meshnode.remote import setting, waiting
from meshnode.team import Role

if TYPE_CHECKING:
    from meshnode.team.tokens import Invitation

MAX_TOKEN_ADDRESSES = 16
LIFETIME = timedelta(hours=24)
EPHEMERAL_LIFETIME = timedelta(days=90)

OnProgress = Callable[[Progress], None]


def check_same_sort(folder: Folder, invitation: "Invitation") -> None:
    """Raises MembershipError if joining would put personal notes and a team's in one mesh.

    A node in no repository may join a personal mesh, as a server that relays for it.
    """
    if folder.is_personal and not invitation.is_personal:
        raise MembershipError(
            "this invitation is to a team's mesh, which would get your personal notes; use it in"
            " the repository without --personal, or make one with `meshnode --personal invite`"
        )
    if invitation.is_personal and folder.repository():
        raise MembershipError(
            "this invitation is to a personal mesh; run `meshnode --personal join TOKEN`"
        )


def _marked_personal(token: str) -> str:
    from meshnode.team import tokens

    return tokens.encode(replace(tokens.decode(token), is_personal=True))


class Network:
    """Invites, joins, syncs once, and keeps the list of addresses to dial. It is `node.network`.

    gRPC and X.509 are slow to import, so each method loads what it needs.
    """

    def __init__(self, core: Core, before_sync: Callable[[], None] = lambda: None) -> None:
        self._before_sync = before_sync
        self._core = core
        self._folder = core.folder
        self._team = core.team
        self._database = core.log.database

    def invite(
        self,
        *,
        addresses: Iterable[str] = (),
        admin: bool = False,
        ephemeral: bool = False,
        name: str = "ci",
        uses: int | None = None,
        expires: timedelta | None = None,
    ) -> str:
        """Returns a token for `join`, by default for one use in a day.

        This node must then be up, unless the mesh has a remote, to which this pushes.
        An `ephemeral` token is for `EphemeralNode`, by default for any number of uses in 90 days.
        Its writes are credited to `name`.
        """
        from meshnode.team import enrolment

        self._team.require_admin("invite")
        if ephemeral and self._folder.is_personal:
            raise InputError("personal notes are not for jobs; invite one from the team's node")
        if admin and ephemeral:
            raise InputError("an ephemeral member cannot be an admin; choose one of the two")
        expires = (EPHEMERAL_LIFETIME if ephemeral else LIFETIME) if expires is None else expires
        uses = 1 if uses is None and not ephemeral else uses
        if not timedelta() < expires <= timedelta(days=36_500):
            raise InputError("an invitation lasts for more than no time, and at most 100 years")
        addresses = list(addresses)
        reachable = [Address.parse(each) for each in addresses] or reachable_at(self._listen())
        # Only its inviter can count the jobs of a token, so one with a limit works live only.
        remote = None if ephemeral and uses else setting.shared(self._team.log)
        if remote and not addresses and not self._has_served():
            reachable = []
        if any(address.port == 0 for address in reachable):
            raise InputError(
                "this node has no port yet; run `meshnode up` first, or give --address"
            )
        hints = [str(address) for address in likeliest_first(reachable)[:MAX_TOKEN_ADDRESSES]]
        role = Role.ADMIN if admin else Role.EPHEMERAL if ephemeral else Role.MEMBER
        lifetime = expires // timedelta(microseconds=1)
        token = enrolment.invite(self._team, hints, role, uses, lifetime, os.urandom, name, remote)
        if remote:
            from meshnode.node import remote_joining

            remote_joining.publish(self._core, token)
        return _marked_personal(token) if self._folder.is_personal else token

    def join(
        self,
        token: str,
        *,
        name: str | None = None,
        mdns: bool = True,
        leave: bool = False,
        on_progress: OnProgress = lambda _: None,
    ) -> Progress:
        """Joins the mesh that `token` invites to, catches up, and shares what this node knows.

        A node that has teammates refuses to take their knowledge to another mesh, unless `leave`.
        With `mdns`, it looks for the inviter on the local network if the token's addresses fail.
        If the token names a remote, this accepts it, and joins through it unless the inviter
        answers: the node then reads at once, and `status().waiting` until an admin lets it in.
        """
        from meshnode.node import remote_joining
        from meshnode.team import tokens

        invitation = tokens.decode(token)
        check_same_sort(self._folder, invitation)
        remote_joining.check(invitation)
        if invitation.inviter == self._team.node:
            raise MembershipError("this node made that invitation; use it on the other machine")
        has_teammates = any(each.id != self._team.node.hex() for each in self._team.members())
        if invitation.mesh != self._team.log.mesh and has_teammates and not leave:
            raise MembershipError(
                "this node is in another mesh, whose knowledge it would bring along; join from"
                " another folder, or pass --leave"
            )
        name = self._team.name if name is None else name
        if invitation.remote and not invitation.addresses:
            return remote_joining.join(self._core, invitation, name)
        try:
            done = self._join_live(invitation, name, mdns and not invitation.remote, on_progress)
        except PeerError:
            if not invitation.remote:
                raise
            return remote_joining.join(self._core, invitation, name)
        remote_joining.after_live_join(self._core, invitation)
        return done

    def _join_live(
        self, invitation: "Invitation", name: str, mdns: bool, on_progress: OnProgress
    ) -> Progress:
        from meshnode.node.projector import projecting_aside

        hints = [Address.parse(each) for each in invitation.addresses]
        browse_on = self._browse_on(hints) if mdns else None
        settings = config.load(self._folder.config)
        with projecting_aside(self._core, invitation.mesh):
            from meshnode.mesh import one_shot  # meanwhile, the second process starts

            reach = one_shot.Reach(browse_on, settings.proxy, settings.routes)
            return one_shot.join(self._team, invitation, name, reach, on_progress)

    def sync(
        self,
        address: str | None = None,
        *,
        on_progress: OnProgress = lambda _: None,
        on_problem: Callable[[str], None] = lambda _: None,
        on_admitted: Callable[[str], None] = lambda _: None,
    ) -> Progress:
        """Exchanges commits with the node at `address`, or with the remote and every known peer.

        If only one of the remote and the peers fails, `on_problem` is told why, in one line.
        It is also told of each request to join that this admin refuses, and `on_admitted` gets the
        name of each newcomer that it lets in.
        """
        self._before_sync()
        live = partial(self._sync_live, address, on_progress)
        if address is None and setting.shared(self._team.log):
            by_peers = live if self.peers() else None
            return sync_once.sync(Remote(self._core), by_peers, on_problem, on_admitted)
        return live()

    def _sync_live(self, address: str | None, on_progress: OnProgress) -> Progress:
        from meshnode.mesh import one_shot

        if not self._team.member(self._team.node) and (wait := waiting.warning(self._team.log)):
            raise MembershipError(f"no live sync is possible: {wait}")
        settings = config.load(self._folder.config)
        if address is not None:
            reach = one_shot.Reach(None, settings.proxy, settings.routes)
            return one_shot.sync(self._team, [Address.parse(address)], reach, on_progress)
        known = list(self._known())
        if not known and len(self._team.members()) == 1:
            raise NotFoundError("this node is alone in its mesh; `meshnode invite` adds a member")
        reach = one_shot.Reach(
            self._browse_on(known), settings.proxy, settings.routes, self._learned(known)
        )
        return one_shot.sync(self._team, known, reach, on_progress)

    def peers(self) -> dict[str, str | None]:
        """Returns the addresses that this node dials, each with the node id last found there.

        Those that it has learned from members come last, each with the member that it is for.
        """
        known = self._known()
        known |= dict(self._learned(list(known)))
        return {str(address): node.hex() or None for address, node in known.items()}

    def add_peer(self, address: str) -> None:
        """Adds `HOST:PORT` to the addresses that this node dials."""
        with self._database.writing() as db:
            peers.remember(db, Address.parse(address))

    def remove_peer(self, address: str) -> None:
        """Stops dialling `HOST:PORT`. A stream that is open stays so.

        Raises NotFoundError for an unknown address, and InputError for one that is learned or in
        the `peers` setting.
        """
        parsed = Address.parse(address)
        if parsed in config.load(self._folder.config).peers:
            raise InputError(
                f"{parsed} is in the `peers` setting; change it with `meshnode config`"
            )
        with self._database.writing() as db:
            if peers.forget(db, parsed):
                return
        if str(parsed) in self.peers():
            raise InputError(
                f"{parsed} was learned from its member; `meshnode config routes false` stops that"
            )
        raise NotFoundError(f"{parsed} is not a known peer; `meshnode peers` lists them")

    def _known(self) -> dict[Address, bytes]:
        """Returns the addresses in the settings, and those that this node remembers."""
        known = dict.fromkeys(config.load(self._folder.config).peers, b"")
        with self._database.reading() as db:
            return known | peers.addresses(db)

    def _learned(self, known: Sequence[Address]) -> list[tuple[Address, bytes]]:
        """Returns the other addresses, from members' routes, each with its member."""
        from meshnode.mesh import routes

        if not config.load(self._folder.config).routes:
            return []
        return routes.stored_leads(self._team, self._side(known), known)

    def _side(self, known: Sequence[Address]) -> Address:
        """Returns where to look for peers from. A mesh that lives on loopback stays there."""
        return LOOPBACK if known and all(each.is_loopback for each in known) else self._listen()

    def _has_served(self) -> bool:
        """Returns whether a daemon has had a port here, or the settings give it one."""
        chosen = config.load(self._folder.config).listen
        with self._database.reading() as db:
            return bool(peers.own_address(db) or (chosen and chosen.port))

    def _listen(self) -> Address:
        """Where the daemon listens, or else where it will."""
        chosen = config.load(self._folder.config).listen
        with self._database.reading() as db:
            last = peers.own_address(db)
        if chosen and self._folder.daemon_pid() is None:
            return Address(chosen.host, chosen.port or (last or chosen).port)
        return last or chosen or ANYWHERE

    def _browse_on(self, known: Sequence[Address]) -> Address | None:
        """Returns where mDNS may look for peers, or None if it is off."""
        return self._side(known) if config.load(self._folder.config).mdns else None
