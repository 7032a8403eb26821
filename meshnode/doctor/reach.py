"""Checks of how the node and its peers reach each other. They dial known addresses only."""

import socket
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address

from meshnode.base import times
from meshnode.base.text import count
from meshnode.doctor.findings import Finding, ok, problem, warning
from meshnode.errors import MembershipError, MeshnodeError
from meshnode.local import config
from meshnode.local.folder import Folder
from meshnode.log import history
from meshnode.mesh import discovery, one_shot, peers, routes
from meshnode.mesh.addresses import Address, own_interfaces, reachable_at
from meshnode.mesh.peers import Sighting
from meshnode.mesh.rpc.client import Identity, ProxyError
from meshnode.remote import setting, waiting
from meshnode.team import enrolment
from meshnode.team.keys import node_id
from meshnode.team.membership import Team

MAX_SKEW = times.MINUTE
RECENT = 7 * times.DAY

_NEW_IDENTITY = (
    "on the copy, run `meshnode sync` and `meshnode export --private > FILE`, remove its folder,"
    " `meshnode join` with a new invitation, and `meshnode ingest FILE`"
)
_ADD_PEERS = "allow UDP port 5353, or name peers with `meshnode peers add HOST:PORT`"


@dataclass(frozen=True, slots=True)
class Survey:
    """What the network said just now, and what the node remembers."""

    team: Team
    now: int
    names: Mapping[bytes, str]  # of current members, by node id
    listen: Address | None  # where the daemon serves, if it runs
    own: frozenset[Address]
    known: Mapping[Address, bytes]
    announced: Mapping[Address, bytes] | None  # None if mDNS is not in use
    answers: Mapping[Address, Identity | MeshnodeError]
    sightings: Mapping[bytes, Sighting]

    def name(self, node: bytes) -> str:
        return self.names.get(node, node.hex()[:12])

    @property
    def reached(self) -> dict[Address, Identity]:
        """The other nodes that answered."""
        others = {at: answer for at, answer in self.answers.items() if at not in self.own}
        return {at: answer for at, answer in others.items() if isinstance(answer, Identity)}


def network(folder: Folder, team: Team) -> Iterator[Finding]:
    if not enrolment.has_credentials(team) or waiting.request(team.log):
        return  # the check of the certificate reports that
    settings = config.load(folder.config)
    survey = _survey(folder, team, settings)
    yield _port(survey, settings.listen)
    yield _multicast(survey)
    yield from _peers(survey)
    yield from list(_clocks(survey)) or [ok("clock", "no peer's clock is known to differ")]
    yield from list(_twins(survey)) or [ok("identity", "no sign of two nodes with one key")]


def _survey(folder: Folder, team: Team, settings: config.Config) -> Survey:
    is_running = folder.daemon_pid() is not None
    with team.log.reading() as db:
        listen = peers.own_address(db) if is_running else None
        known = dict.fromkeys(settings.peers, b"") | peers.addresses(db)
        sightings = peers.sightings(db)
        uses_mdns = peers.announces(db)
    revoked = {node_id(key) for key in team.revoked_keys()}
    known = {address: node for address, node in known.items() if node not in revoked}
    own = reachable_at(listen) if listen else []
    announced = one_shot.announced(team.log.mesh, listen) if listen and uses_mdns else None
    if announced:
        known |= {at: node for at, node in announced.items() if node not in revoked}
    answers = one_shot.identify_all(team, known.keys() - own[-1:], settings.proxy)
    answers |= one_shot.identify_all(team, own[-1:])
    if listen and settings.routes:
        with suppress(MembershipError):  # the known addresses report that
            leads = routes.stored_leads(team, listen, [*known, *own])
            answers |= one_shot.follow(team, leads, settings.proxy)
    return Survey(
        team=team,
        now=team.log.clock(),
        names={node_id(m.signing_key): m.name for m in team.members() if not m.revoked},
        listen=listen,
        own=frozenset(own),
        known=known,
        announced=announced,
        answers=answers,
        sightings={node: seen for node, seen in sightings.items() if node not in revoked},
    )


def _port(survey: Survey, chosen: Address | None) -> Finding:
    if survey.listen:
        answer = survey.answers[reachable_at(survey.listen)[-1]]
        if isinstance(answer, Identity):
            return ok("port", f"serving on {survey.listen}")
        summary = f"the daemon runs, but {survey.listen} fails: {answer}"
        return problem("port", summary, "read daemon.log; then `meshnode down` and `meshnode up`")
    if chosen and chosen.port:
        family = socket.AF_INET6 if ":" in chosen.host else socket.AF_INET
        try:
            with socket.socket(family) as probe:
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                probe.bind((chosen.host, chosen.port))
        except OSError as error:
            summary = f"cannot listen on {chosen}: {str(error.strerror).lower()}"
            return problem("port", summary, "choose another: `meshnode config listen HOST:PORT`")
    if setting.shared(survey.team.log):
        return ok("port", "no daemon runs, and the remote needs none")
    return warning("port", "the daemon is not running", "run `meshnode up --detach`")


def _multicast(survey: Survey) -> Finding:
    if survey.announced is None:
        return ok("multicast", "mDNS is off" if survey.listen else "not in use while stopped")
    heard = set(survey.announced.values())
    if survey.team.node not in heard:
        return warning("multicast", "this node's own announcement is not heard", _ADD_PEERS)
    assert survey.listen is not None
    hosts = discovery.interfaces(survey.listen)
    subnets = [each.network for each in own_interfaces() if str(each.ip) in hosts]
    near = {
        survey.name(answer.node)
        for address, answer in survey.reached.items()
        if answer.node not in heard and address.host.replace(".", "").isdigit()
        if any(ip_address(address.host) in subnet for subnet in subnets)
    }
    if near:
        summary = f"on this subnet, but not heard by mDNS: {', '.join(sorted(near))}"
        return warning("multicast", summary, f"turn `mdns` on there and {_ADD_PEERS}")
    return ok("multicast", f"hears this node and {count(len(heard) - 1, 'other')}")


def _peers(survey: Survey) -> Iterator[Finding]:
    """One finding for each node, and for each address where none has ever answered."""
    fine = {answer.node: f"answers at {at}" for at, answer in survey.reached.items()}
    if survey.listen:
        fine |= {node: "is connected" for node, seen in survey.sightings.items() if seen.connected}
    for node in sorted(fine.keys() - {survey.team.node}, key=survey.name):
        yield ok("peer", f"{survey.name(node)} {fine[node]}")
    reported = {*fine, survey.team.node}
    for address, node in survey.known.items():
        error = survey.answers[address]
        if isinstance(error, MembershipError):
            cure = "ask an admin for an invitation, and join from a new folder"
            yield problem("peer", f"{address} refuses this node: {error}", cure)
        elif isinstance(error, MeshnodeError) and (not node or node not in reported):
            where = f"{survey.name(node)} at {address}" if node else address
            cure = f"start it and open its port, or `meshnode peers remove {address}`"
            cause = str(error)
            if isinstance(error, ProxyError):
                cause, _, cure = cause.partition("; ")
            yield warning("peer", f"{where}: {cause}", cure)
        reported.add(node)
    has_route = survey.known or fine or setting.shared(survey.team.log)
    if len(survey.names) > 1 and not has_route:
        yield warning("peer", "no peer is known or connected", "`meshnode peers add HOST:PORT`")


def _clocks(survey: Survey) -> Iterator[Finding]:
    seen = [each for each in survey.sightings.values() if survey.now - each.seen_at < RECENT]
    skews = {each.node: each.skew for each in seen}
    skews |= {answer.node: answer.skew for answer in survey.reached.values()}
    for node, skew in skews.items():
        if abs(skew) > MAX_SKEW:
            amount = times.format_duration(round(abs(skew) / times.MINUTE) * times.MINUTE)
            yield warning(
                "clock",
                f"{survey.name(node)} is {amount} {'ahead of' if skew > 0 else 'behind'} this node",
                "turn on time synchronisation on both; sync is safe, but ages and weights are off",
            )


def _twins(survey: Survey) -> Iterator[Finding]:
    team = survey.team
    sighting = survey.sightings.get(team.node)
    if sighting and survey.listen and sighting.connected:
        yield problem("identity", "a copy of this node is running and connected", _NEW_IDENTITY)
        return
    own = [survey.answers.get(address) for address in survey.own]
    ours = {answer.instance for answer in own if isinstance(answer, Identity)}
    for address, answer in survey.reached.items():
        if answer.node == team.node and answer.instance not in ours:
            yield problem("identity", f"a copy of this node runs at {address}", _NEW_IDENTITY)
            return
    with team.log.reading() as db:
        forks = {node_id(key): at for key, at in history.forks(db).items()}
    if sighting:
        forks[team.node] = max(sighting.seen_at, forks.get(team.node, 0))
    for node, at in forks.items():
        if node in survey.names and survey.now - at < RECENT:
            yield warning(
                "identity",
                f"two folders have used the key of {survey.name(node)}, last seen"
                f" {times.format_age(survey.now - at)}; nothing is lost",
                f"none is needed after a restore. If both are still in use: {_NEW_IDENTITY}",
            )
