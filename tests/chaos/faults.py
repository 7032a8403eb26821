"""The faults. Each takes the hosts in a seeded order, breaks something, yields what, and heals.

One that could silently miss its mark checks that it did not.
"""

from contextlib import contextmanager
from itertools import cycle

from tests.chaos.cluster import PATIENCE_SECONDS, StuckError, at_once, names
from tests.chaos.hosts import PORT, Host
from tests.deploy.docker import docker, inspect

TYPICAL_SECONDS = 10


def _addresses(hosts):
    return "{ " + ", ".join(host.address for host in hosts) + " }"


@contextmanager
def _filtered(rules):
    hosts = list(rules)
    at_once(lambda host: host.filter(*rules[host]), hosts)
    yield
    if not sum(at_once(Host.unfilter, hosts)):
        raise StuckError("the fault dropped no packet")


def _cut(left, right):
    return _filtered(
        {host: [f"ip saddr {_addresses(right)} counter drop"] for host in left}
        | {host: [f"ip saddr {_addresses(left)} counter drop"] for host in right}
    )


def _converge_meanwhile(cluster, what):
    cluster.say(what)
    return f"  converged in {cluster.converge(what):.1f} s while it lasts"


@contextmanager
def partition(cluster, hosts, random):
    edge = random.randrange(1, len(hosts))
    with _cut(hosts[:edge], hosts[edge:]):
        files = cluster.edit_everywhere()
        yield f"partition: {names(hosts[:edge])} | {names(hosts[edge:])}"
        if files[hosts[-1]] in hosts[0].read("edited"):
            raise StuckError("an edit crossed the partition")
    cluster.unseen_edits += files.values()


@contextmanager
def bridge(cluster, hosts, random):
    middle, *others = hosts
    left, right = others[::2], others[1::2]
    with _cut(left, right):
        what = f"bridge: only {middle.name} sees both {names(left)} and {names(right)}"
        yield _converge_meanwhile(cluster, what)


@contextmanager
def packet_loss(cluster, hosts, random):
    with _filtered({host: ["numgen random mod 100 < 30 counter drop"] for host in hosts}):
        yield "30 % packet loss into every node"


@contextmanager
def laptop(cluster, hosts, random):
    away, server, *others = hosts
    away.meshnode("peers", "add", f"{server.address}:{PORT}")
    only_answers = f"ip saddr {server.address} tcp sport {PORT} accept"
    unseen = f"ip saddr {away.address} counter drop"
    with _filtered({away: [only_answers, "counter drop"]} | {host: [unseen] for host in others}):
        what = f"laptop: {away.name} can only dial out, and only to {server.name}"
        yield _converge_meanwhile(cluster, what)


@contextmanager
def only_the_remote(cluster, hosts, random):
    """The nodes are told to exchange: left to their own pace, they would take minutes."""
    cluster.remote.become("up")
    cluster.wait(cluster.remote.is_listening, "the remote did not return")
    with _filtered({host: [f"ip saddr {_addresses(hosts)} counter drop"] for host in hosts}):
        cluster.say("only the remote: no node sees another, and the remote has lost its ref")
        cluster.remote.lose_refs()
        goal, turns = cluster.next_counts(), cycle(hosts)

        def exchange_and_look():
            next(turns).read("exchange")
            return cluster.all_show(goal)

        seconds = cluster.wait(exchange_and_look, "the nodes did not converge through the remote")
        yield f"  converged through it in {seconds:.1f} s"


@contextmanager
def kill(cluster, hosts, random):
    victims = hosts[: random.randint(1, 2)]
    docker("kill", *(host.container for host in victims))
    at_once(Host.end_writer, victims)
    yield f"kill -9: {names(victims)}, daemon and writer"
    docker("start", *(host.container for host in victims))
    at_once(Host.start_writer, victims)


@contextmanager
def pause(cluster, hosts, random):
    docker("pause", hosts[0].container)
    yield f"pause: {hosts[0].name}"
    docker("unpause", hosts[0].container)


@contextmanager
def new_address(cluster, hosts, random):
    """When all move at once, nothing that they remember is of use, and only mDNS can help."""
    movers = random.choice([hosts[:1], hosts])
    taken = {host.address for host in hosts}
    free = [str(cluster.subnet[n]) for n in range(100, 250) if str(cluster.subnet[n]) not in taken]
    at_once(lambda host: host.shell("ip -4 address flush dev eth0"), movers)
    yield f"offline, to return at a new address: {names(movers)}"
    for host, address in zip(movers, random.sample(free, len(movers)), strict=True):
        host.address = address
    length = cluster.subnet.prefixlen
    at_once(lambda host: host.shell(f"ip address add {host.address}/{length} dev eth0"), movers)


@contextmanager
def full_disk(cluster, hosts, random):
    host, refused = hosts[0], hosts[0].tally("refused")
    host.shell("cat /dev/zero > /data/ballast 2> /dev/null || true")
    yield f"full disk: {host.name}"
    cluster.wait(lambda: host.tally("refused") > refused, "the full disk refused no write")
    host.shell("rm /data/ballast")


@contextmanager
def rolling_restart(cluster, hosts, random):
    yield f"rolling restart: {', '.join(host.name for host in hosts)}"
    for host in hosts:
        starts = host.log().count(" serves mesh ")
        docker("stop", f"--time={PATIENCE_SECONDS}", host.container)
        host.end_writer()
        if status := inspect(host.container)["State"]["ExitCode"]:
            raise StuckError(f"{host.name} did not stop cleanly: its exit status is {status}")
        docker("start", host.container)
        host.start_writer()
        if host is not hosts[-1]:
            cluster.wait_until_serving([host], starts + 1)


HELD = (partition, bridge, packet_loss, laptop, kill, pause, new_address, full_disk)
FAULTS = (*HELD, only_the_remote, rolling_restart)


def plan(random, seconds):
    """Pairs of a fault and how long to hold it. Every fault comes, and the times add up.

    The times are uneven, so that a node notices some dead links and sleeps through others.
    """
    count = max(len(FAULTS), round(seconds / TYPICAL_SECONDS))
    rounds = range(count // len(FAULTS) + 1)
    faults = [fault for _ in rounds for fault in random.sample(FAULTS, len(FAULTS))][:count]
    shares = [random.choice((1, 2, 2, 5)) if fault in HELD else 0 for fault in faults]
    return [(f, seconds * share / sum(shares)) for f, share in zip(faults, shares, strict=True)]
