"""One client's connection: answers its requests in order, and limits the time that it may take.

It takes the place of uvicorn's own HTTP protocol, which has no such limits and costs more.
"""

import asyncio
import logging
import socket
import time
from collections import deque
from contextlib import suppress
from contextvars import Context
from http import HTTPStatus
from typing import Any

import uvicorn

from checkerq.config import Config
from checkerq.errors import Error
from checkerq.transport.server.exchange import Exchange, Headers, head
from checkerq.transport.server.parsing import Parser, Refused, Scope
from checkerq.transport.shared.refusals import FAILED, FAILED_CODE, error_document

log = logging.getLogger(__name__)

_MIN_BYTES_PER_SECOND = 1000
_MAX_PIPELINED = 8
"""With more unanswered requests than this, the connection is not read."""


class Connection(asyncio.Protocol):
    def __init__(self, config: uvicorn.Config, server_state: Any, app_state: Any, **_: Any) -> None:
        """uvicorn passes these. At a stop, it waits for the state's `connections` and `tasks`."""
        self._config, self._server, self._app_state = config, server_state, app_state
        self._loop = asyncio.get_running_loop()
        self._unanswered: deque[Exchange] = deque()
        """The first of these is running, and the others wait for it."""
        self._last_reply: bytes | None = None
        self.congested = self._paused = False
        self._request_bytes = self._unsent_bytes = 0
        self._request_began = self._last_active = self._last_sent = time.monotonic()

    def connection_made(self, transport: Any) -> None:
        self.transport: asyncio.Transport = transport
        scope = {
            "type": "http",
            "asgi": {"version": "3.0", "spec_version": "2.3"},
            "scheme": "https" if transport.get_extra_info("sslcontext") else "http",
            "server": _address(transport.get_extra_info("sockname")),
            "client": _address(transport.get_extra_info("peername")),
            "root_path": "",
        }
        self._parser = Parser(scope, self._begin)
        self._server.connections.add(self)

    def connection_lost(self, error: Exception | None) -> None:
        self._server.connections.discard(self)
        self._parser.close()
        while self._unanswered:
            self._unanswered.pop().abandon()

    def data_received(self, data: bytes) -> None:
        if self._last_reply is not None:
            return
        self._last_active = time.monotonic()
        if not self._parser.in_request:
            self._request_began, self._request_bytes = self._last_active, 0
        self._request_bytes += len(data)
        try:
            if upgrade := self._parser.feed(data):
                self._become_websocket(upgrade)
        except Refused as refused:
            self._refuse(refused.status, refused.description)

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested, self._last_sent = False, time.monotonic()
        if self._unanswered:
            self._unanswered[0].notify()

    def common_headers(self) -> Headers:
        headers: Headers = self._server.default_headers
        return headers

    def regulate(self) -> None:
        pause = len(self._unanswered) > _MAX_PIPELINED or any(e.full for e in self._unanswered)
        if pause != self._paused and not self.transport.is_closing():
            self._paused = pause
            (self.transport.pause_reading if pause else self.transport.resume_reading)()

    def answered(self, keep_alive: bool) -> None:
        self._unanswered.popleft()
        self._last_active = time.monotonic()
        if not keep_alive:
            self.transport.close()
        elif self._unanswered:
            self._start(self._unanswered[0])
        elif self._last_reply is not None:
            self._close_with(self._last_reply)
        if self._paused:
            self.regulate()

    def shutdown(self) -> None:
        """uvicorn calls this when the server begins to stop."""
        if self._unanswered:
            self._unanswered[0].keep_alive = False
        else:
            self.transport.close()

    def enforce_timeouts(self, config: Config) -> None:
        """The worker calls this every second, which costs less than a timer for each request."""
        now = time.monotonic()
        unsent = self.transport.get_write_buffer_size()
        if not unsent or unsent != self._unsent_bytes:
            self._unsent_bytes, self._last_sent = unsent, now
        if now - self._last_sent >= config.idle_timeout:
            # The client has stopped reading. Closing would wait for it to take the rest.
            self.transport.abort()
        elif self.transport.is_closing():
            self._finish_closing()
        elif not self._unanswered and now - self._last_active >= config.idle_timeout:
            self.transport.close()
        elif self._parser.in_request and self._paused:
            # The server has paused reading, so the delay is not the client's fault.
            self._request_began = self._last_active = now
        elif self._parser.in_request and self._last_reply is None:
            paid_until = self._request_began + self._request_bytes / _MIN_BYTES_PER_SECOND
            if now - min(self._last_active, paid_until) >= config.read_timeout:
                self._refuse(408, "The request took too long to arrive.")

    def _begin(self, scope: Scope, keep_alive: bool) -> Exchange:
        exchange = Exchange(self, scope, keep_alive)
        self._unanswered.append(exchange)
        if len(self._unanswered) == 1:
            self._start(exchange)
        else:
            self.regulate()
        return exchange

    def _start(self, exchange: Exchange) -> None:
        if not self.transport.is_closing():
            # A new context keeps one request's project and id from passing to the next.
            self._server.tasks.add(self._loop.create_task(self._run(exchange), context=Context()))

    async def _run(self, exchange: Exchange) -> None:
        try:
            await self._config.loaded_app(exchange.scope, exchange.receive, exchange.send)
        except Error as error:
            # Storage can fail during a download. Cutting the connection is then the right thing.
            log.error("A reply was cut short: %s", error.for_operator)
        except Exception:
            log.exception("A request failed outside the application's error handling")
        finally:
            self._server.tasks.discard(asyncio.current_task(self._loop))
            if not exchange.over:
                self._fail(exchange)

    def _fail(self, exchange: Exchange) -> None:
        if exchange.unframed:
            # Closing TLS in the usual way would tell the client that the reply is whole.
            self.transport.abort()
        else:
            self._close_with(None if exchange.started else _refusal(500, FAILED, FAILED_CODE))

    def _become_websocket(self, request: bytes) -> None:
        if self._unanswered or self._config.ws_protocol_class is None:
            raise Refused(400, "A WebSocket cannot be opened behind another request.")
        self._server.connections.discard(self)
        self._parser.close()
        make: Any = self._config.ws_protocol_class
        websocket = make(config=self._config, server_state=self._server, app_state=self._app_state)
        self.transport.set_protocol(websocket)
        websocket.connection_made(self.transport)
        websocket.data_received(request)

    def _refuse(self, status: int, description: str) -> None:
        """Refuse the request that is being read, once those before it have had their replies."""
        own = self._parser.body
        if isinstance(own, Exchange):
            if own.started or own.over:
                self.transport.close()
                return
            own.abandon()
            self._unanswered.remove(own)
        self._last_reply = _refusal(status, description)
        if not self._unanswered:
            self._close_with(self._last_reply)

    def _close_with(self, reply: bytes | None) -> None:
        if reply is not None and not self.transport.is_closing():
            self.transport.write(reply)
        self.transport.close()

    def _finish_closing(self) -> None:
        """Closing TLS waits 30 s for the client to confirm, and an idle client never does."""
        wire = self.transport
        if wire.get_write_buffer_size():
            return
        if wire.get_extra_info("sslcontext") and (own := wire.get_extra_info("socket")):
            with suppress(OSError), socket.fromfd(own.fileno(), own.family, own.type) as copy:
                copy.shutdown(socket.SHUT_RD)


def _refusal(status: int, description: str, code: str = "") -> bytes:
    body = error_document(status, description, code or HTTPStatus(status).name.lower())
    headers = [
        (b"connection", b"close"),
        (b"content-type", b"application/json"),
        (b"content-length", b"%d" % len(body)),
    ]
    return head(status, headers) + body


def _address(address: object) -> tuple[str, int] | None:
    return (address[0], address[1]) if isinstance(address, tuple) else None
