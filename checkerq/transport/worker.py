"""gunicorn's ASGI worker, made to stop promptly and to drop clients that never finish asking."""

import asyncio
from typing import Any, Protocol

from gunicorn.asgi.protocol import ASGIProtocol
from gunicorn.workers import gasgi


class Application(Protocol):
    async def __call__(self, scope: Any, receive: Any, send: Any) -> None: ...

    def drain(self) -> None:
        """The server is stopping: end long polls."""


class Connection(ASGIProtocol):  # type: ignore[misc]
    def connection_made(self, transport: asyncio.Transport) -> None:
        super().connection_made(transport)
        self.worker.connections.add(self)
        # gunicorn times out only the requests after a connection's first.
        self._arm_keepalive_timer()

    def connection_lost(self, error: Exception | None) -> None:
        self.worker.connections.discard(self)
        super().connection_lost(error)

    def close_if_idle(self) -> None:
        if self._current_request is None:
            self._keepalive_timeout()


class Worker(gasgi.ASGIWorker):  # type: ignore[misc]
    asgi: Application

    def init_process(self) -> None:
        self.connections: set[Connection] = set()
        # The worker offers no setting for its protocol class.
        gasgi.ASGIProtocol = Connection
        super().init_process()

    def handle_exit_signal(self) -> None:
        super().handle_exit_signal()
        for server in self.servers:
            server.close()
        self.asgi.drain()

    async def _shutdown(self) -> None:
        self.asgi.drain()
        # Otherwise each idle keep-alive connection is waited for, as if it were a request.
        for connection in list(self.connections):
            connection.close_if_idle()
        await super()._shutdown()
