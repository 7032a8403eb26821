"""A mesh of containers on an internal Docker network of its own, and its timeline."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_network
from string import ascii_lowercase

from tests.chaos import checker
from tests.chaos.hosts import Host
from tests.chaos.remote import Remote
from tests.deploy import images
from tests.deploy.docker import docker, works

PATIENCE_SECONDS = 60


class StuckError(Exception):
    pass


def at_once(action, hosts):
    with ThreadPoolExecutor(len(hosts)) as pool:
        return list(pool.map(action, hosts))


def names(hosts):
    return " ".join(sorted(host.name for host in hosts))


class Cluster:
    """`cleanup` is an ExitStack, which removes all that this makes."""

    def __init__(self, size, cleanup):
        images.product("git")
        images.network_tools()
        self._began = time.monotonic()
        self.recoveries = []
        self.unseen_edits = []  # files that were edited during a partition
        self._edits = 0
        network = f"meshnode-chaos-{os.urandom(4).hex()}"
        unreachable = "--opt=com.docker.network.bridge.inhibit_ipv4=true"  # even from this machine
        cleanup.callback(works, "network", "rm", network)
        docker("network", "create", "--internal", unreachable, network)
        subnet = docker("network", "inspect", "-f", "{{(index .IPAM.Config 0).Subnet}}", network)
        self.subnet = ip_network(subnet)
        self.hosts = [Host(name, network, cleanup) for name in ascii_lowercase[:size]]
        self.remote = Remote("remote", network, cleanup)

    def say(self, words):
        print(f"{time.monotonic() - self._began:6.1f} s  {words}", flush=True)

    def start(self):
        """A token names the founder only, so a full mesh shows that mDNS works."""
        founder, *others = self.hosts
        at_once(Host.assemble, [*self.hosts, self.remote])
        self.remote.serve()
        at_once(lambda host: host.carry_mdns(self.subnet.broadcast_address), self.hosts)
        founder.boot()
        self.wait_until_serving([founder])
        token = founder.meshnode("invite", "--uses", len(others))
        at_once(lambda host: host.boot(token), others)
        self.wait_until_serving(others)
        self._add_remote()
        at_once(Host.start_writer, self.hosts)
        streams = at_once(lambda host: host.read("peers", len(others)), self.hosts)
        for host, peers in zip(self.hosts, streams, strict=True):
            if len(peers) < len(others):
                raise StuckError(f"{host.name} found only these peers: {' '.join(peers)}")
        self.converge()
        self.say(f"{names(self.hosts)} have enrolled, found each other by mDNS, and write")

    def _add_remote(self):
        """The founder adds it. The others must each accept it, since it is plain http."""
        founder, *others = self.hosts
        self.wait(self.remote.is_listening, "the remote did not start")
        founder.meshnode("remote", "add", self.remote.url)
        at_once(self._accept_remote, others)
        self.say("the mesh has a git remote")

    def _accept_remote(self, host):
        """This fails until the host has heard of the remote from the founder."""
        command = ("exec", host.container, "meshnode", "remote", "add", self.remote.url)
        self.wait(lambda: works(*command), f"{host.name} could not accept the remote")

    def wait_until_serving(self, hosts, starts=1):
        for host in hosts:
            self.wait(
                lambda host=host: host.log().count(" serves mesh ") >= starts,
                f"{host.name} did not start",
                every=0.4,
            )

    def wait(self, condition, failure, every=0.05):
        """Returns how long it took."""
        began = time.monotonic()
        while not condition():
            for host in self.hosts:
                host.require_writer()
            if time.monotonic() - began > PATIENCE_SECONDS:
                raise StuckError(f"{failure} within {PATIENCE_SECONDS} s")
            time.sleep(every)
        return time.monotonic() - began

    def converge(self, fault=None):
        """Waits until every node shows an increment that each node makes from now on.

        A commit brings its whole past, so every earlier write is then everywhere too.
        """
        goal = self.next_counts()
        seconds = self.wait(
            lambda: self.all_show(goal), f"the nodes did not converge ({fault or 'no fault'})"
        )
        if fault:
            self.recoveries.append((fault, seconds))
        return seconds

    def edit_everywhere(self):
        """Has an agent on each host edit a new file. Returns those files, by host."""
        self._edits += 1
        files = {host: f"src/{host.name}_{self._edits}.py" for host in self.hosts}
        at_once(lambda host: host.read("edit", files[host]), self.hosts)
        return files

    def await_presence(self):
        """Waits until every node shows the `unseen_edits`."""
        files, self.unseen_edits = set(self.unseen_edits), []

        def is_healed():
            return all(at_once(lambda host: files <= set(host.read("edited")), self.hosts))

        self.wait(is_healed, "presence did not heal")
        self.say("  every node shows the edits that were made on both sides")

    def next_counts(self):
        return {host.name: host.counters.get(host.name, 0) + 1 for host in self.hosts}

    def all_show(self, counts):
        return all(
            host.counters.get(name, 0) >= count
            for host in self.hosts
            for name, count in counts.items()
        )

    def outcomes(self):
        return {key: outcome for host in self.hosts for key, outcome in host.outcomes.items()}

    def judge(self):
        """Stops the writers and returns the problems. The last writes get time to spread."""
        at_once(Host.end_writer, self.hosts)
        deadline = time.monotonic() + checker.TARGET_SECONDS
        while True:
            held = at_once(lambda host: host.read("holdings"), self.hosts)
            if len({each["digest"] for each in held}) == 1 or time.monotonic() > deadline:
                break
        holdings = {host.name: each for host, each in zip(self.hosts, held, strict=True)}
        self.say(" ".join(["digests:", *(each["digest"][:8] for each in held)]))
        return checker.check(self.outcomes(), holdings, self.recoveries)
