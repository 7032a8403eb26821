"""The daemon's tasks towards its peers: serve, dial, discover, and keep the sync machine ticking.

Whatever may block, on SQLite or on the network, runs on a thread.
"""

import logging
import random
import time
from contextlib import suppress
from functools import partial

import trio
from trio import to_thread

from meshnode.daemon.presence_task import PresenceTask
from meshnode.daemon.supervisor import supervise
from meshnode.daemon.upkeep import Upkeep
from meshnode.ephemeral.host import Host
from meshnode.errors import MeshnodeError, PeerError, StorageError
from meshnode.local.config import Config
from meshnode.mesh import contact, discovery, peers, routes
from meshnode.mesh.addresses import ANYWHERE, Address, resolve
from meshnode.mesh.dial_plan import MAX_DIALLED, Dialling, Target
from meshnode.mesh.rpc.client import Client
from meshnode.mesh.rpc.server import CannotListenError, Server
from meshnode.mesh.rpc.switchboard import IDLE_TICK_SECONDS, TICK_SECONDS, Switchboard
from meshnode.node import remote_joining
from meshnode.node.api import Node
from meshnode.node.core import Core
from meshnode.remote import waiting
from meshnode.team import enrolment
from meshnode.team.keys import node_id

INTERFACE_CHECK_SECONDS = 2.0
ROUTE_CHECK_SECONDS = 10.0
ASLEEP_SECONDS = 30.0  # a wait that overran by this much means that the machine slept

logger = logging.getLogger("meshnode")


class MeshTask:
    """All that the daemon does with peers. It serves at once, under the present certificate."""

    def __init__(self, core: Core, config: Config) -> None:
        self._core = core
        self._team = team = core.team
        self._host = Host(core.team, Node(core).memory)
        self._config = config
        self._database = team.log.database
        self._certificate = enrolment.certificate(team)
        self._mesh = team.log.mesh
        self._book = routes.RouteBook(team, learns=config.routes)
        self._leads: tuple[frozenset[routes.Route], list[routes.Lead]] | None = None
        self.switchboard = Switchboard(team, book=self._book)
        self.presence = PresenceTask(core, self.switchboard)
        self._client = Client(enrolment.credentials(team), config.proxy)
        self._server = self._serve()
        self.address = self._server.address
        self._bound = resolve(self.address)
        self._dialling = Dialling(team.node, random.random)
        self._may_dial = trio.Event()
        self._dial_threads = trio.CapacityLimiter(MAX_DIALLED)
        self._announced: dict[Address, bytes] = {}
        # A node with a full disk still serves what it has.
        with suppress(StorageError), self._database.writing() as db:
            peers.disconnect_all(db)
            peers.set_own_address(db, self.address)
            peers.set_announces(db, config.mdns)

    def _serve(self) -> Server:
        """Starts the server.

        Unless the port is given it keeps last time's, which peers remember.
        """
        listen = self._config.listen or ANYWHERE
        if self._config.listen and listen.port:
            return self._server_at(listen)
        with self._database.reading() as db:
            last = peers.own_address(db)
        if port := (last or listen).port:
            with suppress(CannotListenError):
                return self._server_at(Address(listen.host, port))
        return self._server_at(Address(listen.host, 0))

    def _server_at(self, listen: Address) -> Server:
        before_enrol = partial(remote_joining.before_live_join, self._core)
        return Server(self.switchboard, listen, self._host, before_enrol)

    async def run(self) -> None:
        """Runs until the node has a new certificate, by renewal or by joining another mesh."""
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(supervise, "dialling", lambda: self._dial_due(nursery))
                nursery.start_soon(supervise, "upkeep", Upkeep(self._team).run)
                nursery.start_soon(supervise, "routes", self._advertise)
                nursery.start_soon(supervise, "presence", self.presence.run)
                if self._config.mdns:
                    nursery.start_soon(supervise, "mDNS", self._discover)
                await supervise("sync", self._tick)
                nursery.cancel_scope.cancel()
        finally:
            with trio.CancelScope(shield=True):
                await to_thread.run_sync(self._close)

    def _close(self) -> None:
        self.switchboard.close()
        self._server.stop()
        self._client.close()

    async def _tick(self) -> None:
        while await to_thread.run_sync(self._tick_and_rest, abandon_on_cancel=True):
            await trio.sleep(TICK_SECONDS)

    def _tick_and_rest(self) -> bool:
        self.switchboard.tick()
        if enrolment.certificate(self._team) != self._certificate:
            return False
        if not self.switchboard.has_unsaved_news:
            self.switchboard.stirred.wait(IDLE_TICK_SECONDS - TICK_SECONDS)
        return True

    async def _advertise(self) -> None:
        """Keeps this node's route true as the machine's addresses change, or withdraws it."""

        def advertise() -> None:
            with suppress(OSError):  # the listener's name no longer resolves
                own = routes.own_addresses(self.address) if self._config.routes else []
                self.switchboard.advertise(own)

        while True:
            await to_thread.run_sync(advertise)
            await trio.sleep(ROUTE_CHECK_SECONDS)

    async def _dial_due(self, nursery: trio.Nursery) -> None:
        while True:
            self._may_dial = trio.Event()
            self._dialling.know(*await to_thread.run_sync(self._found))
            connected = self.switchboard.connected
            for target in self._dialling.start(connected, trio.current_time()):
                nursery.start_soon(self._dial, target)
            for node in list(self._dialling.surplus(connected)):
                await to_thread.run_sync(self.switchboard.hang_up, node)
            with trio.move_on_after(IDLE_TICK_SECONDS):
                await self._may_dial.wait()

    def _found(self) -> tuple[dict[Address, bytes], dict[Address, bytes], list[routes.Lead]]:
        """The remembered, announced and learned addresses, less those of revoked members."""
        if waiting.request(self._team.log) and not self._team.member(self._team.node):
            return {}, {}, []  # No member would accept its certificate yet.
        heard = self._book.routes
        if self._leads is None or self._leads[0] is not heard:
            self._leads = heard, routes.leads(heard, self._team.node, self._bound)
        revoked = {node_id(key) for key in self._team.revoked_keys()}
        with self._database.reading() as db:
            remembered = {
                at: node for at, node in peers.addresses(db).items() if node not in revoked
            }
        announced = {at: node for at, node in self._announced.items() if node not in revoked}
        return dict.fromkeys(self._config.peers, b"") | remembered, announced, self._leads[1]

    async def _dial(self, target: Target) -> None:
        problem = ""
        try:
            await to_thread.run_sync(
                self._connect, target, abandon_on_cancel=True, limiter=self._dial_threads
            )
        except Exception as error:
            problem = str(error)
            await to_thread.run_sync(contact.note_refusal, self._team, error)
            is_bug = not isinstance(error, MeshnodeError)
            # A learned address is a guess, so its silence is no news.
            if problem != target.problem and (is_bug or not target.is_learned):
                logger.warning("%s: no connection: %s", target.address, problem, exc_info=is_bug)
        target.problem = problem
        self._dialling.finish(target, not problem, trio.current_time())
        self._may_dial.set()  # the next closest, in its place
        await trio.sleep_until(target.due_at)
        self._may_dial.set()

    def _connect(self, target: Target) -> None:
        # Another node may have the address by now. At a learned one, no other will do.
        if not target.is_learned and (target.problem or not target.node):
            target.node = self._client.identify(target.address)
        if target.node in self.switchboard.connected:
            return
        if target.node == self._team.node and self._is_ours(target.address):
            raise PeerError("that is this node's own address")
        if not target.is_learned:
            self._remember(target)
        ending = self._client.sync(target.address, target.node, self.switchboard)
        if ending.is_fault and not ending.link.member:
            raise PeerError(ending.reason)

    def _is_ours(self, address: Address) -> bool:
        """Returns whether we listen at an address.

        The id that answers there does not tell: a copy of our folder has it too, and must be met.
        """
        shared_hosts = set(discovery.interfaces(address)) & set(discovery.interfaces(self.address))
        return address.port == self.address.port and bool(shared_hosts)

    def _remember(self, target: Target) -> None:
        """Notes who is at a remembered address, and keeps an announced one for when mDNS fails."""
        with self._database.reading() as db:
            noted = peers.addresses(db).get(target.address)
        if noted != target.node and (noted is not None or target.address in self._announced):
            node = self._client.identify(target.address)
            with suppress(StorageError), self._database.writing() as db:
                if self._team.log.mesh == self._mesh:
                    peers.remember(db, target.address, node, discovered=True)

    async def _discover(self) -> None:
        """Announces and browses by mDNS, anew whenever the machine may be on another network."""
        while True:
            hosts = await to_thread.run_sync(discovery.interfaces, self.address)
            if not hosts:
                await trio.sleep(INTERFACE_CHECK_SECONDS)
                continue
            browser = await to_thread.run_sync(discovery.Discovery, self._mesh, hosts)
            try:
                await to_thread.run_sync(browser.announce, self._team.node, self.address.port)
                logger.info("announced by mDNS on %s", ", ".join(hosts))
                await self._browse(browser)
            finally:
                with trio.CancelScope(shield=True):
                    await to_thread.run_sync(browser.close)

    async def _browse(self, browser: discovery.Discovery) -> None:
        """Follows what mDNS finds, until the machine has other addresses or has slept."""

        def wait() -> bool:
            began = time.time()  # unlike the monotonic clock, it runs during a sleep
            browser.changed.wait(INTERFACE_CHECK_SECONDS)
            has_slept = time.time() - began > INTERFACE_CHECK_SECONDS + ASLEEP_SECONDS
            return not has_slept and discovery.interfaces(self.address) == browser.hosts

        while await to_thread.run_sync(wait, abandon_on_cancel=True):
            if browser.changed.is_set():
                browser.changed.clear()
                self._dialling.hurry(browser.found())
                self._may_dial.set()
            self._announced = browser.found()
