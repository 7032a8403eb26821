"""Serves an ASGI app with Hypercorn's trio worker, on a socket that already listens."""

import logging
import socket
from ssl import SSLContext
from typing import Any

import trio
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext

IDLE_SECONDS = 30  # for a connection between requests, and for a TLS handshake

logger = logging.getLogger("meshnode")


async def serve(app: Any, listening: socket.socket, tls: SSLContext | None = None) -> None:
    """Runs until it is cancelled. The socket stays open, so no caller is refused in a restart.

    In Hypercorn's own `serve`, one connection that raises ends all the others, and one client
    that stops reading keeps the server from stopping.
    """
    config, context, wrapped = Config(), WorkerContext(None), ASGIWrapper(app)
    config.errorlog = logger
    config.include_server_header = False
    config.keep_alive_timeout = config.ssl_handshake_timeout = IDLE_SECONDS

    async def attend(plain: trio.SocketStream) -> None:
        stream: Any = plain
        if tls is not None:
            stream = trio.SSLStream(plain, tls, server_side=True, https_compatible=True)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_close_at_the_end, plain)
            try:
                await TCPServer(wrapped, config, context, {}, stream).run()
            except Exception as error:
                logger.debug("an HTTP connection failed", exc_info=error)
            nursery.cancel_scope.cancel()

    listener = trio.SocketListener(trio.socket.from_stdlib_socket(listening.dup()))
    await trio.serve_listeners(attend, [listener])


async def _close_at_the_end(stream: trio.SocketStream) -> None:
    with stream.socket:
        await trio.sleep_forever()
