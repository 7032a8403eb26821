"""The daemon's HTTP API. It listens at once, and answers when its slow imports have loaded."""

import logging
import socket
import ssl
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import trio
from trio import to_thread

from meshnode.daemon.supervisor import supervise
from meshnode.errors import InputError, MeshnodeError, StorageError
from meshnode.local import config
from meshnode.local.config import Config
from meshnode.local.status import HTTP_URL
from meshnode.log.schema import get_fact, set_fact
from meshnode.mesh.addresses import Address
from meshnode.node.core import Core
from meshnode.workflows import Workflows

if TYPE_CHECKING:
    from fastapi import FastAPI

    from meshnode.web.app_state import Site

_BACKLOG = 512

logger = logging.getLogger("meshnode")


class HttpTask:
    def __init__(self, core: Core, workflows: Workflows, settings: Config) -> None:
        """Starts to listen, or raises. The API knows the definitions that `workflows` knows."""
        self._core = core
        self._workflows = workflows
        self._config = settings
        self._site: Site | None = None
        self._socket: socket.socket | None = None
        self.is_ready = trio.Event()
        self.url = ""
        if settings.http is not False:
            is_usual = settings.http is True
            wanted = settings.http if isinstance(settings.http, Address) else None
            wanted = wanted or Address("127.0.0.1", config.HTTP_PORT)
            self._tls = _tls(wanted, settings)
            self._socket = self._listen(wanted, may_move=is_usual or not wanted.port)
            host = settings.http_hosts[0] if self._tls and settings.http_hosts else wanted.host
            scheme = "https" if self._tls else "http"
            self.url = f"{scheme}://{Address(host, self._socket.getsockname()[1])}"
        self._note(HTTP_URL, self.url)

    def _listen(self, wanted: Address, may_move: bool) -> socket.socket:
        """Opens the socket. Unless the port is given it keeps last time's, and so its URL."""
        fact = f"http port for {wanted.port}"
        with self._core.log.reading() as db:
            last = int(get_fact(db, fact) or wanted.port)
        for port in (last, wanted.port, 0) if may_move else (wanted.port,):
            try:
                listening = _open(Address(wanted.host, port))
            except OSError as error:
                reason = str(error.strerror or error).partition(" (")[0]
                continue
            if may_move:
                self._note(fact, str(listening.getsockname()[1]))
            return listening
        raise MeshnodeError(
            f"cannot serve HTTP on {wanted}: {reason}; give --http another address, or --no-http"
        )

    def _note(self, fact: str, value: str) -> None:
        # A node with a full disk still serves what it has.
        with suppress(StorageError), self._core.log.database.writing() as db:
            set_fact(db, fact, value.encode())

    def wake(self) -> None:
        if self._site:
            self._site.wake()

    async def run(self) -> None:
        if self._socket is None:
            self.is_ready.set()
            return
        site, application = await to_thread.run_sync(self._load, abandon_on_cancel=True)
        from meshnode.web import app, server

        self._site = site
        try:
            async with trio.open_nursery() as nursery:
                for task in app.TASKS:
                    nursery.start_soon(supervise, task.__module__, partial(task, site))
                logger.info("the HTTP API is at %s", self.url)
                self.is_ready.set()
                await server.serve(application, self._socket, self._tls)
        finally:
            self._site = None
            with trio.move_on_after(1, shield=True):
                await to_thread.run_sync(site.close, abandon_on_cancel=True)

    def _load(self) -> "tuple[Site, FastAPI]":
        from meshnode.web import app, server  # noqa: F401  # both load here, off the event loop
        from meshnode.web.app_state import Site

        site = Site(self._core, self._workflows, self._config)
        try:
            return site, app.create(site)
        except BaseException:
            site.close()
            raise

    def close(self) -> None:
        if self._socket:
            self._socket.close()


def _open(address: Address) -> socket.socket:
    host = "127.0.0.1" if address.host == "localhost" else address.host
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server(
        (host, address.port), family=family, backlog=_BACKLOG, dualstack_ipv6=host == "::"
    )


def _tls(address: Address, settings: Config) -> ssl.SSLContext | None:
    path = settings.http_certificate
    if not address.is_loopback and not (path and settings.http_hosts):
        raise InputError(
            f"HTTP on {address} would be open beyond this machine; set `http_hosts` and"
            " `http_certificate` with `meshnode config`, or serve it on 127.0.0.1"
        )
    if not path:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(path, password=lambda: b"")
    except OSError as error:
        reason = "it has no key that fits" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(
            f"http_certificate: cannot use {path}: {reason}; name a PEM file that has the key,"
            " with no passphrase, and the certificates"
        ) from None
    return context
