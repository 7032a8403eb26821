"""Work with peers that needs no daemon on this side: joining, syncing once, and asking."""

import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed, wait
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TypeVar

from meshnode.base.text import count
from meshnode.errors import MembershipError, MeshnodeError, PeerError
from meshnode.mesh import contact, dial_plan, peers, routes
from meshnode.mesh.addresses import Address
from meshnode.mesh.proxy import Proxy
from meshnode.mesh.rpc.client import Client, Identity, ProxyError, UnreachableError
from meshnode.mesh.rpc.switchboard import TICK_SECONDS, Switchboard
from meshnode.mesh.sync_point import Progress
from meshnode.team import enrolment, invitations, renewal
from meshnode.team.certificates import Credentials
from meshnode.team.membership import Team
from meshnode.team.tokens import Invitation

BROWSE_SECONDS = 3.0
PROBE_SECONDS = 6.0
# Once one peer has answered, this is how long `sync` waits for each of the others.
STRAGGLER_SECONDS = 1.0
# How long a newcomer and a job wait for a token's addresses, if its remote can stand in for them.
ENROL_SECONDS = 5.0
GREETING_SECONDS = 1.5

T = TypeVar("T")
Where = TypeVar("Where")
OnProgress = Callable[[Progress], None]


@dataclass(frozen=True, slots=True)
class Reach:
    """How a node may get to its peers, beyond dialling the addresses that it was given."""

    browse_on: Address | None = None  # where mDNS may look, if those addresses fail
    proxy: Proxy | None = None
    learns: bool = False  # whether it exchanges routes
    leads: Sequence[routes.Lead] = ()  # the learned addresses to try, if those fail


def join(
    team: Team,
    invitation: Invitation,
    name: str,
    reach: Reach,
    on_progress: OnProgress,
) -> Progress:
    """Enrols with the inviter and catches up."""
    if team.log.clock() > invitation.expires_at + enrolment.GUEST_GRACE:
        raise invitations.expired(invitation.expires_at)
    application = enrolment.apply(team, invitation, name)

    def enrol_at(addresses: Sequence[Address]) -> tuple[Address, enrolment.Welcome]:
        def call(client: Client, address: Address) -> enrolment.Welcome:
            return client.enrol(address, invitation.inviter, application)

        limit = ENROL_SECONDS if invitation.remote else None
        answers = _ask_all(invitation.credentials, reach.proxy, addresses, call, 0, limit)
        return next(iter(answers.items()))

    try:
        address, welcome = enrol_at([Address.parse(each) for each in invitation.addresses])
    except UnreachableError as error:
        if heard := reach.browse_on and _browse(
            invitation.mesh, reach.browse_on, invitation.inviter
        ):
            address, welcome = enrol_at(heard)
        elif team.log.clock() > invitation.expires_at:
            raise invitations.expired(invitation.expires_at) from None
        else:
            raise _advised(error, "check that `meshnode up` runs on the inviter") from None
    with team.log.database.writing() as db:
        if team.log.mesh != invitation.mesh:
            peers.forget_all(db)
        enrolment.accept(team, invitation, welcome)
        peers.remember(db, address, invitation.inviter)
    with team.log.database.in_bulk():
        return _sync_with(team, address, invitation.inviter, reach, on_progress)


def sync(
    team: Team, addresses: Sequence[Address], reach: Reach, on_progress: OnProgress
) -> Progress:
    """Syncs with each node that answers at one of `addresses`, or else with those in `reach`."""
    renewal.renew(team)
    renewal.require_valid(team)
    try:
        progress = _sync_with_all(team, _find(team, addresses, reach), reach, on_progress)
    except MembershipError as error:
        contact.note_refusal(team, error)
        raise
    renewal.renew(team)
    return progress


def fetch(team: Team, addresses: Sequence[Address], reach: Reach) -> set[bytes]:
    """Syncs a log that is being repaired, and returns the nodes with which that succeeded.

    Unlike `sync` it renews no certificate, since such a log must not sign anything yet.
    """
    try:
        nodes = _find(team, addresses, reach)
    except (PeerError, MembershipError):
        return set()
    reached = set()
    for node, address in nodes.items():
        with suppress(PeerError, MembershipError):
            if not team.log.heads():
                with closing(Client(enrolment.credentials(team), reach.proxy)) as client:
                    team.log.receive([client.first_commit(address, node, team)])
            _sync_with(team, address, node, reach, lambda _: None)
            reached.add(node)
    return reached


def _find(team: Team, addresses: Sequence[Address], reach: Reach) -> dict[bytes, Address]:
    """Returns the nodes that answer at `addresses`, or else by their routes, or else by mDNS.

    It remembers where they were, but for a route, which is to expire.
    """
    credentials = enrolment.credentials(team)

    def identify(client: Client, address: Address) -> bytes:
        node = client.identify(address)
        if node == team.node:
            raise UnreachableError("that address leads to this node itself")
        if team.member(node):
            team.recognise(node, b"")  # it may have been revoked
        return node

    try:
        answers = _ask_all(credentials, reach.proxy, addresses, identify, STRAGGLER_SECONDS)
    except UnreachableError as error:
        if learned := follow(team, reach.leads, reach.proxy):
            nodes = {each.node: address for address, each in reversed(learned.items())}
            return dict(list(nodes.items())[-dial_plan.PEERS :])
        browse_on = reach.browse_on
        heard = browse_on and _browse(team.log.mesh, browse_on, None, leave_out=team.node)
        if not heard:
            advice = "check the address, and `meshnode up` there" if addresses else "give HOST:PORT"
            if members := {node for _, node in reach.leads}:
                advice = f"nor does any of {count(len(members), 'learned route')} answer; {advice}"
            raise _advised(error, advice) from None
        answers = _ask_all(credentials, reach.proxy, heard, identify, STRAGGLER_SECONDS)
    nodes = {node: address for address, node in reversed(answers.items())}
    with team.log.database.writing() as db:
        given = set(addresses).difference(peers.addresses(db))
        for node, address in nodes.items():
            peers.remember(db, address, node, discovered=address not in given)
    return nodes


def follow(
    team: Team, leads: Sequence[routes.Lead], proxy: Proxy | None
) -> dict[Address, Identity]:
    """Returns the learned addresses at which their own member answers, and what it says."""

    def probe(client: Client, lead: routes.Lead) -> Identity:
        address, node = lead
        return replace(client.probe(address, team.log.clock, PROBE_SECONDS, node), node=node)

    tried = leads[: dial_plan.MAX_DIALLED]
    try:
        answers = _ask_all(enrolment.credentials(team), proxy, tried, probe, STRAGGLER_SECONDS)
    except PeerError:
        return {}
    return {address: identity for (address, _), identity in answers.items()}


def identify_all(
    team: Team, addresses: Collection[Address], proxy: Proxy | None = None
) -> dict[Address, Identity | MeshnodeError]:
    """Returns who answers at each address, or why no one does."""

    def probe(address: Address) -> Identity | MeshnodeError:
        try:
            return client.probe(address, team.log.clock, PROBE_SECONDS)
        except MeshnodeError as error:
            return error

    with _dialling(enrolment.credentials(team), proxy, len(addresses)) as (client, pool):
        return dict(zip(addresses, pool.map(probe, addresses), strict=True))


def announced(mesh: bytes, listen: Address) -> dict[Address, bytes]:
    """Returns every address of the mesh that mDNS hears in a few seconds, each with its node."""
    from meshnode.mesh import discovery

    if not (hosts := discovery.interfaces(listen)):
        return {}
    with closing(discovery.Discovery(mesh, hosts)) as browser:
        time.sleep(BROWSE_SECONDS)
        return browser.found()


class Asker:
    """An ephemeral node's connection to the mesh. It keeps to one peer while that answers."""

    def __init__(
        self, invitation: Invitation, job: bytes, greeting: bytes, proxy: Proxy | None = None
    ) -> None:
        self._proxy = proxy
        self._invitation = invitation
        self._job = job
        self._greeting = greeting
        self._client = Client(invitation.credentials, proxy)
        self._address: Address | None = None

    def ask(self, request: bytes) -> bytes:
        """Sends a request and returns the answer. It may reach two peers, so must be repeatable."""
        if self._address is not None:
            with suppress(UnreachableError):
                return self._client.ask(self._address, self._job, request)
        addresses = [Address.parse(each) for each in self._invitation.addresses]
        try:
            limit = GREETING_SECONDS if self._invitation.remote else None
            answers = _ask_all(
                self._invitation.credentials, self._proxy, addresses, self._greet, 0, limit
            )
            self._address = next(iter(answers))
            return self._client.ask(self._address, self._job, request)
        except UnreachableError as error:
            raise _advised(error, "check that `meshnode up` runs there") from None

    def close(self) -> None:
        """Ends any call under way."""
        self._client.close()

    def _greet(self, client: Client, address: Address) -> bytes:
        return client.ask(address, self._job, self._greeting)


def _sync_with_all(
    team: Team, nodes: Mapping[bytes, Address], reach: Reach, on_progress: OnProgress
) -> Progress:
    """Syncs with each node in turn. A failure is raised once the others have had theirs."""
    results: list[Progress] = []
    failures: dict[bytes, PeerError] = {}

    def visit(node: bytes) -> None:
        try:
            results.append(_sync_with(team, nodes[node], node, reach, on_progress))
        except PeerError as error:
            failures[node] = error

    for node in nodes:
        visit(node)
    if any(result.received for result in results[1:]):  # the earlier ones have yet to hear that
        for node in [node for node in nodes if node not in failures][:-1]:
            visit(node)
    if failures:
        raise next(iter(failures.values()))
    return Progress(sum(each.sent for each in results), sum(each.received for each in results), 0)


def _sync_with(
    team: Team, address: Address, node: bytes, reach: Reach, on_progress: OnProgress
) -> Progress:
    book = routes.RouteBook(team) if reach.learns else None
    switchboard = Switchboard(team, once=True, book=book)
    with _dialling(enrolment.credentials(team), reach.proxy, 1) as (client, pool):
        stream = pool.submit(client.sync, address, node, switchboard)
        while wait([stream], timeout=TICK_SECONDS / 2).not_done:
            on_progress(switchboard.progress)
            switchboard.tick()
    switchboard.close()
    ending = stream.result()
    if not ending.link.has_caught_up:
        raise PeerError(
            f"the sync with {address} broke off: {ending.reason}; what arrived is kept, and"
            " `meshnode sync` goes on from there"
        )
    return ending.link.progress


def _advised(error: UnreachableError, advice: str) -> UnreachableError:
    """Adds advice about the peer to an error, unless the proxy is at fault."""
    return error if isinstance(error, ProxyError) else UnreachableError(f"{error}; {advice}")


def _ask_all(
    credentials: Credentials,
    proxy: Proxy | None,
    addresses: Collection[Where],
    call: Callable[[Client, Where], T],
    patience: float,
    limit: float | None = None,
) -> dict[Where, T]:
    """Calls all addresses at once, and returns the answers up to `patience` after the first.

    It waits `limit` seconds for the first, or else until every call has failed.
    """
    with _dialling(credentials, proxy, len(addresses)) as (client, pool):
        calls = {pool.submit(call, client, address): address for address in addresses}
        first = None
        with suppress(TimeoutError):
            first = next((c for c in as_completed(calls, limit) if not c.exception()), None)
        done = wait(calls, timeout=patience).done
        answered = [each for each in (first, *calls) if each in done and not each.exception()]
    if first is not None:
        return {calls[each]: each.result() for each in answered if each}
    late = UnreachableError("no answer in time")
    errors = {at: (each in done and each.exception()) or late for each, at in calls.items()}
    for address, error in errors.items():
        if isinstance(error, MembershipError) or not isinstance(error, MeshnodeError):
            raise error
        if not isinstance(error, UnreachableError):
            raise PeerError(f"the node at {address} refused: {error}")
    for address, error in errors.items():
        if isinstance(error, ProxyError):
            raise ProxyError(f"cannot reach {address}: {error}")
    causes = ", ".join(f"{address} ({error})" for address, error in errors.items())
    raise UnreachableError(f"cannot reach {causes}" if causes else "no peer is known")


@contextmanager
def _dialling(
    credentials: Credentials, proxy: Proxy | None, calls: int
) -> Iterator[tuple[Client, ThreadPoolExecutor]]:
    """Yields a client, and threads for so many calls at once.

    On the way out, also by Ctrl-C, the client ends its calls before the pool waits for them.
    """
    with ThreadPoolExecutor(max(calls, 1)) as pool, closing(Client(credentials, proxy)) as client:
        yield client, pool


def _browse(
    mesh: bytes, listen: Address, wanted: bytes | None, leave_out: bytes = b""
) -> list[Address]:
    """Returns the addresses at which mDNS finds the `wanted` node or, with None, any node."""
    from meshnode.mesh import discovery

    if not (hosts := discovery.interfaces(listen)):
        return []
    deadline = time.monotonic() + BROWSE_SECONDS
    found: list[Address] = []
    with closing(discovery.Discovery(mesh, hosts)) as browser:
        while browser.changed.wait(deadline - time.monotonic()) and time.monotonic() < deadline:
            browser.changed.clear()
            heard = browser.found().items()
            found = [at for at, node in heard if node != leave_out and wanted in (None, node)]
            if found:
                patience = 0 if wanted else STRAGGLER_SECONDS
                deadline = min(deadline, time.monotonic() + patience)
    return found
