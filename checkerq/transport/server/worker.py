"""A gunicorn worker that runs uvicorn.

The ready-made one, `uvicorn-worker`, cannot end long polls before it waits for them, and it
goes on serving after its supervisor has been killed.
"""

import asyncio
import gc
import os
import signal
import socket
import sys
from collections.abc import Awaitable
from functools import partial
from typing import Any, Protocol

import uvicorn
import uvloop
from gunicorn.workers import base
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from checkerq import memory
from checkerq.config import Config
from checkerq.transport.server.certificates import Certificate
from checkerq.transport.server.connection import Connection

BACKLOG = 4096


class Application(Protocol):
    def __call__(self, scope: Any, receive: Any, send: Any) -> Awaitable[None]: ...

    def drain(self) -> None:
        """The server is stopping: end long polls."""


class HttpServer(uvicorn.Server):
    def __init__(self, app: Application, settings: Config, certificate: Certificate | None) -> None:
        self._app, self.settings, self.certificate = app, settings, certificate
        config = uvicorn.Config(
            app,
            interface="asgi3",
            lifespan="on",
            http=Connection,
            ws=_WebSocket,
            ws_max_size=4096,
            ws_ping_interval=None,
            ws_per_message_deflate=False,
            backlog=BACKLOG,
            timeout_graceful_shutdown=settings.shutdown_timeout,
            # The application decides which proxies to trust, and writes the access log.
            proxy_headers=False,
            access_log=False,
            server_header=False,
            log_config=None,
            log_level="error",
        )
        config.load()
        if certificate is not None:
            certificate.refresh()
            config.ssl = certificate.listening
        super().__init__(config)

    def connections(self) -> list[Connection]:
        """Those that have not become WebSockets."""
        every: set[Any] = self.server_state.connections
        return [connection for connection in every if isinstance(connection, Connection)]

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._app.drain()
        await super().shutdown(sockets)


class Worker(base.Worker):  # type: ignore[misc]
    wsgi: HttpServer
    """gunicorn's name for what the supervisor's `load` returned."""
    _interrupted = False

    def init_signals(self) -> None:
        super().init_signals()
        # The supervisor blocked these signals before it forked.
        signal.pthread_sigmask(signal.SIG_UNBLOCK, self.SIGNALS)

    def handle_quit(self, sig: int, frame: object) -> None:
        """After Ctrl-C, do not wait for clients, but still let the application close."""
        self.alive, self._interrupted = False, True

    def run(self) -> None:
        # Requests make many short-lived objects and few cycles, so collect seldom.
        gc.freeze()
        gc.set_threshold(20_000)
        # While a thread computes, the event loop waits this long after each of its system calls.
        # With the default of 5 ms, one tenant's large JSON delays a small call by 0.3 s or more.
        sys.setswitchinterval(0.001)
        memory.return_freed_blocks()
        with asyncio.Runner(loop_factory=partial(_Loop, self.wsgi.settings.read_timeout)) as runner:
            runner.run(self._serve_and_watch(self.wsgi))

    async def _serve_and_watch(self, server: HttpServer) -> None:
        serving = asyncio.create_task(server.serve([listener.sock for listener in self.sockets]))
        while not serving.done():
            await asyncio.wait([serving], timeout=0.1 if server.should_exit else 1)
            self.notify()
            if server.certificate is not None:
                server.certificate.refresh()
            if server.started and (not self.alive or os.getppid() != self.ppid):
                server.should_exit = True
            for connection in server.connections():
                if self._interrupted:
                    connection.transport.abort()
                else:
                    connection.enforce_timeouts(server.settings)
        await serving


class _WebSocket(WebSocketsSansIOProtocol):
    def shutdown(self) -> None:
        # The application has been drained. Give it time to close with its own code.
        asyncio.get_running_loop().call_later(1, self._close_if_open)

    def _close_if_open(self) -> None:
        if not self.transport.is_closing():
            super().shutdown()


class _Loop(uvloop.Loop):
    """Limits the time for a TLS handshake, for which uvicorn has no setting."""

    def __init__(self, handshake_timeout: int) -> None:
        super().__init__()
        self._handshake_timeout = handshake_timeout

    async def create_server(self, *arguments: Any, **options: Any) -> Any:
        if options.get("ssl"):
            options["ssl_handshake_timeout"] = self._handshake_timeout
        return await super().create_server(*arguments, **options)
