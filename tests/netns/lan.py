"""Hosts in network namespaces of their own, on a bridge in another. No link leads outside."""

import json
import os
import subprocess
import sys
from pathlib import Path

from tests.support.waiting import until

PORT = 7618
ROOT = Path(__file__).parents[2]


def run(*command, input=None):
    done = subprocess.run(command, input=input, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, f"{command}: {done.stderr}"
    return done.stdout


class Lan:
    def __init__(self, cleanup):
        self.cleanup = cleanup
        self._prefix = f"meshnode-{os.urandom(4).hex()}"
        self._hosts = 0
        self._switch = self._namespace("switch")
        self._ip("link add bridge0 up type bridge mcast_snooping 0")

    def host(self, node=None):
        self._hosts += 1
        number = self._hosts
        host = Host(self.cleanup, self._namespace(number), f"192.0.2.{number}", node)
        self._ip(f"link add port{number} type veth peer name eth0 netns {host.namespace}")
        self._ip(f"link set port{number} master bridge0 up")
        host.ip(f"address add {host.address}/24 dev eth0")
        host.ip("link set lo up")
        host.ip("link set eth0 up")
        return host

    def isolate(self, *hosts):
        """The switch passes nothing between any two isolated hosts, not even ARP or multicast."""
        for host in hosts:
            number = host.namespace.rpartition("-")[2]
            self._ip(f"link set port{number} type bridge_slave isolated on")

    def _namespace(self, name):
        namespace = f"{self._prefix}-{name}"
        run("ip", "netns", "add", namespace)
        self.cleanup.callback(run, "ip", "netns", "delete", namespace)
        return namespace

    def _ip(self, command):
        run("ip", "-n", self._switch, *command.split())


class Host:
    """The test reads and writes `node` directly, as any process on that host could."""

    def __init__(self, cleanup, namespace, address, node):
        self.namespace, self.address, self.node = namespace, address, node
        self.variables = {}  # of each command that runs here
        self.folder = ROOT  # where those run
        self._cleanup = cleanup
        self._inside = ("ip", "netns", "exec", namespace)

    def ip(self, command):
        run("ip", "-n", self.namespace, *command.split())

    def python(self, *arguments):
        """Runs to its end, with the settings that a user starts with."""
        command = (*self._inside, sys.executable, *map(str, arguments))
        return subprocess.run(command, capture_output=True, text=True, timeout=60, **self._place())

    def start(self, *command, **options):
        """Returns a process that runs here until the test ends."""
        process = subprocess.Popen((*self._inside, *command), **self._place(), **options)
        self._cleanup.enter_context(process)
        self._cleanup.callback(process.kill)
        return process

    def _place(self):
        variables = _environment() | {"PYTHONPATH": str(ROOT)} | self.variables
        return {"cwd": self.folder, "env": variables}

    def meshnode(self, *arguments):
        return self.python("-m", "meshnode", "--dir", self.node.path, *arguments)

    def up(self, *options, node=None):
        command = (sys.executable, "-m", "meshnode", "--dir", (node or self.node).path, "up")
        return self.start(*command, *options)

    def log(self):
        path = self.node._folder.daemon_log
        return path.read_text() if path.exists() else ""

    def wait_for_log(self, words):
        until(lambda: words in self.log())

    def connected(self):
        return {peer.name for peer in self.node.status().peers if peer.connected}

    def cut_off_from(self, other):
        """Packets vanish without a word, in both directions."""
        self._table("cut", "input", f"ip saddr {other.address} drop")
        other._table("cut", "input", f"ip saddr {self.address} drop")

    def heal(self, other):
        for host in (self, other):
            run(*host._inside, "nft", "delete", "table", "inet", "cut")

    def slow_down(self, rate):
        shaping = f"qdisc add dev eth0 root tbf rate {rate} burst 16k latency 400ms"
        run(*self._inside, "tc", *shaping.split())

    def count_sent(self, match):
        """Returns a function that tells how many matching packets have left for the bridge."""
        table = f"count{os.urandom(4).hex()}"
        self._table(table, "output", f'oifname "eth0" {match} counter')

        def packets():
            listing = json.loads(run(*self._inside, "nft", "-j", "list", "table", "inet", table))
            (rule,) = (each["rule"] for each in listing["nftables"] if "rule" in each)
            return rule["expr"][-1]["counter"]["packets"]

        return packets

    def _table(self, name, hook, rule):
        chain = f"chain rules {{ type filter hook {hook} priority 0; {rule}; }}"
        run(*self._inside, "nft", "-f", "-", input=f"table inet {name} {{\n{chain}\n}}\n")


def _environment():
    return {name: value for name, value in os.environ.items() if name != "MESHNODE_LISTEN"}
