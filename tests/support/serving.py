"""A node's peer service on loopback, in the test's own process."""

import threading
from concurrent.futures import ThreadPoolExecutor

from meshnode.ephemeral.host import Host
from meshnode.mesh.addresses import Address
from meshnode.mesh.rpc.client import Client
from meshnode.mesh.rpc.server import Server
from meshnode.mesh.rpc.switchboard import Switchboard
from meshnode.team import enrolment
from tests.support.waiting import until

ANY_PORT = Address("127.0.0.1", 0)


class Running:
    """What the daemon runs for a node, less the choice of whom to dial."""

    def __init__(self, node, listen):
        self.node = node
        self.switchboard = Switchboard(node._team)
        self.server = Server(self.switchboard, listen, Host(node._team, node.memory))
        self.address = self.server.address
        self.client = Client(enrolment.credentials(node._team))
        self._stopping = threading.Event()
        self._pool = ThreadPoolExecutor()
        self._ticking = self._pool.submit(self._tick)

    def _tick(self):
        while not self._stopping.wait(0.02):
            self.switchboard.tick()

    def dial(self, other):
        node = other.node._team.node
        stream = self._pool.submit(self.client.sync, other.address, node, self.switchboard)
        until(lambda: node in self.switchboard.connected or stream.done())
        return stream

    def close(self):
        self._stopping.set()
        self._ticking.result()
        self.switchboard.close()
        self.server.stop()
        self.client.close()
        self._pool.shutdown()
