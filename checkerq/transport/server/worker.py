"""gunicorn's ASGI worker, made to stop promptly, to drop idle clients, and to do less a request."""

import asyncio
import gc
import signal
import socket
import time
from collections.abc import Awaitable
from contextlib import suppress
from typing import Any, Protocol

from gunicorn.arbiter import Arbiter
from gunicorn.asgi.protocol import ASGIProtocol
from gunicorn.workers import gasgi

_SLOWEST_RATE = 1000
"""Bytes a second."""


class Application(Protocol):
    def __call__(self, scope: Any, receive: Any, send: Any) -> Awaitable[None]: ...

    def drain(self) -> None:
        """The server is stopping: end long polls."""


class Connection(ASGIProtocol):  # type: ignore[misc]
    def connection_made(self, transport: asyncio.Transport) -> None:
        self._arm_keepalive_timer()
        self.worker.connections.add(self)
        super().connection_made(transport)

    def connection_lost(self, error: Exception | None) -> None:
        self.worker.connections.discard(self)
        super().connection_lost(error)

    def data_received(self, data: bytes) -> None:
        self._last_heard = time.monotonic()
        if not self._received:
            self._first_heard = self._last_heard
        self._received += len(data)
        ASGIProtocol.data_received(self, data)

    def close_if_idle(self, since: float) -> None:
        if self._current_request is None and self._last_heard <= since:
            self._keepalive_timeout()

    def close_if_stalled(self, since: float) -> None:
        """Drop a client that began a request before `since`, and is silent or dripping it."""
        body = self._body_receiver
        if self._closed or not self._received or (body is not None and body._complete):
            return
        if self._reading_paused:  # The wait is the server's own.
            self._first_heard = self._last_heard = time.monotonic()
        elif min(self._last_heard, self._first_heard + self._received / _SLOWEST_RATE) <= since:
            self._send_error_response(408, "The request took too long to arrive.")
            self._keepalive_timeout()

    def _close_transport(self) -> None:
        # Closing TLS waits 30 s for a goodbye that an idle client never sends, so stop listening.
        own = self.cfg.is_ssl and not self._closed and self.transport.get_extra_info("socket")
        if own and not self.transport.get_write_buffer_size():
            with suppress(OSError), socket.fromfd(own.fileno(), own.family, own.type) as copy:
                copy.shutdown(socket.SHUT_RD)
        super()._close_transport()

    def _arm_keepalive_timer(self) -> None:
        # The worker's heartbeat looks at these, which is cheaper than a timer for each request.
        self._last_heard, self._received = time.monotonic(), 0

    def _serve_http_request(self, *request: Any) -> Any:
        # Nothing here runs on after its reply, so a request needs no task of its own.
        return self._handle_http_request(*request)


class Worker(gasgi.ASGIWorker):  # type: ignore[misc]
    asgi: Application
    read_timeout: int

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
        if self.alive and self.servers:
            # The event loop listens anew with a backlog of 100, which resets clients in a burst.
            for listener in self.sockets:
                listener.sock.listen(self.cfg.backlog)
        self._close_idle(self.cfg.keepalive)
        since = time.monotonic() - self.read_timeout
        for connection in list(self.connections):
            connection.close_if_stalled(since)

    def _get_ssl_context(self) -> Any:
        context = super()._get_ssl_context()
        if self.cfg.is_ssl and context is None:
            raise SystemExit(Arbiter.WORKER_BOOT_ERROR)  # Rather than serve in the clear.
        return context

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
