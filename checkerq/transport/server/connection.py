"""Adds the limits that uvicorn lacks: the size of a request's head, and a client's time."""

import asyncio
import re
import socket
import time
from contextlib import suppress
from http import HTTPStatus
from typing import Any, cast

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from checkerq.config import Config
from checkerq.transport.server.joined_writes import JoinedWrites
from checkerq.transport.shared.refusals import error_document

_MAX_LINE_BYTES = 8190
"""Enough for a queue name of 256 percent-encoded characters, and a page of ids."""
_MAX_HEADERS = 100
_MIN_BYTES_PER_SECOND = 1000
_OTHER_UPGRADE = re.compile(rb"(?i)\A((?:[^\r\n]+\r\n)+?)upgrade:(?!\s*websocket)[^\r\n]*\r\n")


class Connection(HttpToolsProtocol):
    """Follows a request through the callbacks of asyncio and of the httptools parser."""

    def __init__(self, watched: set["Connection"], **arguments: Any) -> None:
        super().__init__(**arguments)
        self._watched = watched
        self._in_request = self._in_body = self._refused = False
        self._unanswered = self._unparsed_bytes = self._request_bytes = 0
        self._request_began = self._last_active = self._last_sent = time.monotonic()
        self._unsent_bytes = 0

    def connection_made(self, transport: Any) -> None:
        self._wire = cast(asyncio.Transport, JoinedWrites(transport))
        self._watched.add(self)
        super().connection_made(self._wire)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watched.discard(self)
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._last_active = time.monotonic()
        if not self._in_body and (b"pgrade:" in data or b"PGRADE:" in data):
            # httptools drops the body of a request that offers an upgrade. Java's client and
            # `curl --http2` offer HTTP/2 in this way, so the offer is removed first.
            data = _OTHER_UPGRADE.sub(rb"\1", data)
        self._unparsed_bytes += len(data)
        super().data_received(data)
        self._request_bytes += len(data)
        # The parser keeps an unfinished header in memory, however long it grows.
        if self._unparsed_bytes > 2 * _MAX_LINE_BYTES:
            self._refuse(431, f"A header must be at most {_MAX_LINE_BYTES} bytes.")

    def on_message_begin(self) -> None:
        self._in_request, self._request_began = True, self._last_active
        self._request_bytes = self._url_bytes = 0
        self._header_names: list[bytes] = []
        super().on_message_begin()

    def on_url(self, url: bytes) -> None:
        self._url_bytes += len(url)
        self._unparsed_bytes = 0
        if self._url_bytes > _MAX_LINE_BYTES:
            self._refuse(414, f"The URL must be at most {_MAX_LINE_BYTES} bytes.")
        super().on_url(url)

    def on_header(self, name: bytes, value: bytes) -> None:
        self._header_names.append(name := name.lower())
        self._unparsed_bytes = 0
        if len(self._header_names) > _MAX_HEADERS:
            self._refuse(431, f"A request may have at most {_MAX_HEADERS} headers.")
        elif len(name) + len(value) > _MAX_LINE_BYTES:
            self._refuse(431, f"A header must be at most {_MAX_LINE_BYTES} bytes.")
        elif name in (b"host", b"content-type") and self._header_names.count(name) > 1:
            self._refuse(400, f"A request may have only one {name.decode().title()} header.")
        elif name == b"upgrade" and value.strip().lower() != b"websocket":
            # `data_received` misses an offer that is pipelined, or is split between two reads.
            self._refuse(400, "The only protocol to upgrade to is WebSocket.")
        elif not self._in_body:
            # A trailer must not pass for a header, because a front proxy has not checked it.
            super().on_header(name, value)

    def on_headers_complete(self) -> None:
        if not self._refused:
            self._in_body = True
            self._unanswered += 1
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._unparsed_bytes = 0
        if not self._refused:
            super().on_body(body)

    def on_message_complete(self) -> None:
        self._in_request = self._in_body = False
        if not self._refused:
            super().on_message_complete()

    def on_response_complete(self) -> None:
        self._unanswered -= 1
        self._last_active = time.monotonic()
        super().on_response_complete()

    def resume_writing(self) -> None:
        self._last_sent = time.monotonic()
        super().resume_writing()

    def enforce_timeouts(self, config: Config) -> None:
        """The worker calls this every second, which costs less than a timer for each request."""
        now = time.monotonic()
        unsent = self._wire.get_write_buffer_size()
        if not unsent or unsent != self._unsent_bytes:
            self._unsent_bytes, self._last_sent = unsent, now
        if now - self._last_sent >= config.idle_timeout:
            # The client has stopped reading. Closing would wait for it to take the rest.
            self._wire.abort()
        elif self._wire.is_closing():
            self._finish_closing()
        elif not self._unanswered and now - self._last_active >= config.idle_timeout:
            self._wire.close()
        elif self._in_request and not self._wire.is_reading():
            # The server has paused reading, so the delay is not the client's fault.
            self._request_began = self._last_active = now
        elif self._in_request:
            paid_until = self._request_began + self._request_bytes / _MIN_BYTES_PER_SECOND
            if now - min(self._last_active, paid_until) >= config.read_timeout:
                self._refuse(408, "The request took too long to arrive.")

    def abort(self) -> None:
        self._wire.abort()

    def _refuse(self, status: int, description: str) -> None:
        # If an earlier request is still unanswered, the client would take this for its reply.
        if not self._wire.is_closing() and self._unanswered == int(self._in_body):
            reason = HTTPStatus(status)
            body = error_document(status, description, reason.name.lower())
            head = (
                f"HTTP/1.1 {status} {reason.phrase}\r\nconnection: close\r\n"
                f"content-type: application/json\r\ncontent-length: {len(body)}\r\n\r\n"
            )
            self._wire.write(head.encode() + body)
        self._refused = True
        self._wire.close()

    def _finish_closing(self) -> None:
        """Closing TLS waits 30 s for the client to confirm, and an idle client never does."""
        if self._wire.get_write_buffer_size():
            return
        self._watched.discard(self)
        if self._wire.get_extra_info("sslcontext") and (own := self._wire.get_extra_info("socket")):
            with suppress(OSError), socket.fromfd(own.fileno(), own.family, own.type) as copy:
                copy.shutdown(socket.SHUT_RD)
