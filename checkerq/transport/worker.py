"""gunicorn's ASGI worker, made to stop promptly, to drop idle clients, and to do less a request."""

import asyncio
import gc
import signal
import time
from collections.abc import Awaitable
from typing import Any, Protocol

from gunicorn.asgi.protocol import ASGIProtocol
from gunicorn.workers import gasgi


class Application(Protocol):
    def __call__(self, scope: Any, receive: Any, send: Any) -> Awaitable[None]: ...

    def drain(self) -> None:
        """The server is stopping: end long polls."""


class Connection(ASGIProtocol):  # type: ignore[misc]
    def connection_made(self, transport: asyncio.Transport) -> None:
        # gunicorn itself lets a connection's first request take for ever.
        self._idle_since = time.monotonic()
        self.worker.connections.add(self)
        super().connection_made(transport)

    def connection_lost(self, error: Exception | None) -> None:
        self.worker.connections.discard(self)
        super().connection_lost(error)

    def close_if_idle(self, since: float) -> None:
        if self._current_request is None and self._idle_since <= since:
            self._keepalive_timeout()

    def _arm_keepalive_timer(self) -> None:
        # The worker's heartbeat looks at this, which is cheaper than a timer for each request.
        self._idle_since = time.monotonic()

    def _serve_http_request(self, *request: Any) -> Any:
        # Nothing here runs on after its reply, so a request needs no task of its own.
        return self._handle_http_request(*request)


class Worker(gasgi.ASGIWorker):  # type: ignore[misc]
    asgi: Application

    def init_process(self) -> None:
        self.connections: set[Connection] = set()
        # The worker offers no setting for its protocol class.
        gasgi.ASGIProtocol = Connection
        # It looks for the C parser on the class in use, and then reads the answer off the base.
        ASGIProtocol._check_h1c_protocol_available()
        super().init_process()

    def run(self) -> None:
        # Requests make many short-lived objects and few cycles, so collect seldom.
        gc.freeze()
        gc.set_threshold(20_000)
        super().run()

    def notify(self) -> None:
        super().notify()
        self._close_idle(self.cfg.keepalive)

    def handle_exit_signal(self) -> None:
        super().handle_exit_signal()
        for server in self.servers:
            server.close()
        self.asgi.drain()

    async def _serve(self) -> None:
        # The supervisor blocked these. uvloop loses any that arrive before the loop runs.
        signal.pthread_sigmask(signal.SIG_UNBLOCK, self.SIGNALS)
        await super()._serve()

    async def _shutdown(self) -> None:
        # An orphaned worker gets here with no signal, and would go on keeping connections alive.
        self.alive = False
        self.asgi.drain()
        # Otherwise each idle keep-alive connection is waited for, as if it were a request.
        self._close_idle(0)
        await super()._shutdown()

    def _close_idle(self, seconds: float) -> None:
        since = time.monotonic() - seconds
        for connection in list(self.connections):
            connection.close_if_idle(since)
