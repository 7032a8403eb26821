"""One machine of the cluster: a node's container, its writer, its network and its disk.

The node runs from the unchanged image. A second container holds its network namespace and mounts
its disk, so faults outlast a restart, and the machine that runs Docker needs no rule of its own.
"""

import json
import subprocess
import threading
from pathlib import Path

from tests.deploy import images
from tests.deploy.docker import CommandError, docker, works

PORT = 7618
DISK_MIB = 256

_MDNS_GROUP = "224.0.0.251"


def _program(name):
    return ("python", "-c", Path(__file__).with_name(name).read_text())


class Host:
    def __init__(self, name, network, cleanup):
        self.name = name
        self.container = f"{network}-{name}"
        self.address = None
        self.outcomes = {}  # of each write that was begun here
        self.counters = {}  # as the writer last read them
        self._network = network
        self._chassis = f"{self.container}-chassis"
        self._disk = f"--volume={self.container}:/data"
        self._lives = 0
        self._writer = self._listener = None
        self._last_words = ""
        cleanup.callback(self._remove)

    def assemble(self):
        tmpfs = ("type=tmpfs", "device=tmpfs", f"o=size={DISK_MIB}m,uid=10001,gid=10001")
        docker("volume", "create", *(f"--opt={each}" for each in tmpfs), self.container)
        options = (f"--network={self._network}", "--dns=127.0.0.1", "--cap-add=NET_ADMIN")
        command = (images.network_tools(), "sleep", "infinity")
        docker("run", "--detach", f"--name={self._chassis}", self._disk, *options, *command)
        (found,) = json.loads(self.shell("ip -json -4 address show eth0"))
        self.address = found["addr_info"][0]["local"]

    def carry_mdns(self, broadcast):
        """Docker drops multicast on an internal network, so it crosses the wire as a broadcast."""
        self._table(
            "mdns",
            postrouting=[f"ip daddr {_MDNS_GROUP} udp dport 5353 ip daddr set {broadcast}"],
            prerouting=[f"ip daddr {broadcast} udp dport 5353 ip daddr set {_MDNS_GROUP}"],
        )

    def boot(self, token=""):
        options = (f"--network=container:{self._chassis}", "--no-healthcheck", "--cap-drop=ALL")
        options += (f"--env=NODE_NAME={self.name}", f"--env=JOIN_TOKEN={token}", self._disk)
        options += ("--env=MESHNODE_ROUTES=false",)  # so that only mDNS can complete the mesh
        options += ("--env=MESHNODE_PRESENCE=true",)
        docker("run", "--detach", f"--name={self.container}", *options, images.product("git"))

    def log(self):
        return self.shell("cat /data/daemon.log 2> /dev/null || true")

    def shell(self, script, input=None):
        return docker("exec", "--interactive", self._chassis, "sh", "-ec", script, input=input)

    def meshnode(self, *arguments):
        return docker("exec", self.container, "meshnode", *arguments)

    def read(self, *question):
        return json.loads(docker("exec", self.container, *_program("reader.py"), *question))

    def filter(self, *rules):
        """Applies to what arrives from other hosts, until `unfilter`."""
        self._table("fault", input=["iif lo accept", *rules])

    def unfilter(self):
        """Tells how many packets the rules that have a counter met."""
        listing = self.shell("nft -j list table ip fault; nft delete table ip fault")
        rules = [each["rule"] for each in json.loads(listing)["nftables"] if "rule" in each]
        parts = [part for rule in rules for part in rule["expr"]]
        return sum(part["counter"]["packets"] for part in parts if "counter" in part)

    def _table(self, name, **chains):
        lines = [f"add table ip {name}"]
        for hook, rules in chains.items():
            lines.append(f"add chain ip {name} {hook} {{ type filter hook {hook} priority 0; }}")
            lines += [f"add rule ip {name} {hook} {rule}" for rule in rules]
        self.shell("nft -f -", input="\n".join(lines) + "\n")

    def start_writer(self):
        self._lives += 1
        program = (*_program("writer.py"), self.name, str(self._lives))
        self._writer = subprocess.Popen(
            ("docker", "exec", "--interactive", self.container, *program),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self._listener = threading.Thread(target=self._listen, args=[self._writer], daemon=True)
        self._listener.start()

    def _listen(self, writer):
        for line in writer.stdout:
            if not line.startswith("{"):
                self._last_words = line.strip()
            elif "write" in (message := json.loads(line)):
                self.outcomes[message["write"]] = message["outcome"]
            else:
                self.counters = message["counters"]

    def require_writer(self):
        if self._writer and self._writer.poll() is not None:
            raise CommandError(f"the writer on {self.name} ended: {self._last_words}")

    def end_writer(self):
        """Also collects the last lines of one that died with its container."""
        if writer := self._writer:
            self._writer = None
            writer.stdin.close()
            self._listener.join(60)
            writer.kill()
            writer.wait()

    def tally(self, outcome):
        return list(self.outcomes.values()).count(outcome)

    def _remove(self):
        works("rm", "--force", self.container, self._chassis)
        works("volume", "rm", self.container)
        self.end_writer()
