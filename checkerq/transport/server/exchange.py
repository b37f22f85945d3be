"""One request and its reply, as ASGI's `receive` and `send`."""

import asyncio
import socket
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from http import HTTPStatus
from typing import Any, Protocol

from checkerq.transport.server.parsing import Scope

Headers = Sequence[tuple[bytes, bytes]]

_PHRASES = {status.value: status.phrase.encode() for status in HTTPStatus}
_BODILESS = (204, 304)
_READS = ("GET", "HEAD")
"""These are answered at once, because a probe may close its side as soon as it has asked."""
_CONTROL_CHARACTERS = bytes([*range(0x09), *range(0x0A, 0x20), 0x7F])
_MAX_UNREAD_BYTES = 64 << 10


class Wire(Protocol):
    """What an exchange needs of its connection."""

    transport: asyncio.Transport
    congested: bool
    """Whether the client is taking the reply more slowly than it is being written."""

    def common_headers(self) -> Headers: ...

    def regulate(self) -> None:
        """Pause or resume reading, because the amount of unread input has changed."""

    def answered(self, keep_alive: bool) -> None: ...


class Exchange:
    # These defaults are on the class, because an instance is made for every request.
    over = started = False
    """Whether the reply has ended or the client has gone; and whether any reply has been sent."""
    full = False
    """Whether so much of the body is unread that no more should be taken from the socket."""
    unframed = False
    """Whether only the end of the connection tells the client where the reply ends."""
    _has_input = _input_ended = _asked_for_input = _chunked = _bodiless = False
    _head, _owed_bytes = b"", None
    _change: asyncio.Event | None = None

    def __init__(self, wire: Wire, scope: Scope, keep_alive: bool) -> None:
        self._wire, self.scope, self.keep_alive = wire, scope, keep_alive
        self._input = bytearray()

    def add(self, data: bytes) -> None:
        if not self.over:
            self._input += data
            self._has_input = True
            self.notify()
            if len(self._input) > _MAX_UNREAD_BYTES:
                self.full = True
                self._wire.regulate()

    def end(self) -> None:
        self._has_input = self._input_ended = True
        self.notify()

    def abandon(self) -> None:
        self.over, self.full = True, False
        self.notify()

    def notify(self) -> None:
        """Wake whatever waits in `receive` or `send`."""
        if self._change is not None:
            self._change.set()
            self._change = None

    async def receive(self) -> dict[str, Any]:
        while not (self._has_input or self.over):
            if not (self._asked_for_input or self._input_ended or self.started):
                self._ask_for_input()
            await self._changed()
        if self.over:
            return {"type": "http.disconnect"}
        body, self._has_input, self._asked_for_input = bytes(self._input), False, True
        self._input.clear()
        if self.full:
            self.full = False
            self._wire.regulate()
        return {"type": "http.request", "body": body, "more_body": not self._input_ended}

    async def send(self, event: Mapping[str, Any]) -> None:
        if self._head and self.scope["method"] not in _READS:
            # A commit ends many requests at once. It is faster to render all their replies and then
            # write them all, than to alternate between the two.
            await asyncio.sleep(0)
        while self._wire.congested and not self.over:
            await self._changed()
        if self.over:
            return
        if event["type"] == "http.response.start":
            self._start(event["status"], [*self._wire.common_headers(), *event["headers"]])
            return
        last = not event.get("more_body")
        self._write(self._framed(event.get("body", b""), last))
        if last:
            if self.unframed:
                self._reset_on_close(False)
            self.abandon()
            self._wire.answered(self.keep_alive)

    def _start(self, status: int, headers: list[tuple[bytes, bytes]]) -> None:
        named = dict(headers)
        if status in _BODILESS or self.scope["method"] == "HEAD":
            self._bodiless = True
        elif b"content-length" in named:
            self._owed_bytes = int(named[b"content-length"])
        elif self.scope["http_version"] == "1.1":
            self._chunked = True
            headers.append((b"transfer-encoding", b"chunked"))
        else:
            # An older client, such as nginx by default, knows no chunks. If the reply fails or the
            # server dies, only a reset keeps that client from taking a part for the whole.
            self.unframed = True
            self._reset_on_close(True)
        if named.get(b"connection") == b"close":
            self.keep_alive = False
        elif not self.keep_alive:
            headers.append((b"connection", b"close"))
        # The head waits for the body, because each write is a system call and wakes the client.
        self._head = head(status, headers)
        if self._owed_bytes is None and not self._bodiless:
            self._write(b"")  # A stream's first event may be a long time coming.

    def _framed(self, data: bytes, last: bool) -> bytes:
        if self._bodiless:
            return b""
        if self._owed_bytes is not None:
            self._owed_bytes -= len(data)
            if self._owed_bytes < 0 or (last and self._owed_bytes):
                raise RuntimeError("A reply's length differs from its Content-Length.")
        elif self._chunked:
            chunk = b"%x\r\n%s\r\n" % (len(data), data) if data else b""
            return chunk + b"0\r\n\r\n" if last else chunk
        return data

    def _write(self, data: bytes) -> None:
        data, self._head, self.started = self._head + data, b"", True
        if data and not self._wire.transport.is_closing():
            self._wire.transport.write(data)

    def _reset_on_close(self, reset: bool) -> None:
        if own := self._wire.transport.get_extra_info("socket"):
            with suppress(OSError):
                own.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))

    def _ask_for_input(self) -> None:
        self._asked_for_input = True
        expected = dict(self.scope["headers"]).get(b"expect", b"")
        if expected.lower() == b"100-continue" and not self._wire.transport.is_closing():
            self._wire.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    async def _changed(self) -> None:
        self._change = self._change or asyncio.Event()
        await self._change.wait()


def head(status: int, headers: Headers) -> bytes:
    """A reply's status line and headers."""
    lines = b"\r\n".join(map(b": ".join, headers))
    # The line ends must be the only control characters. Otherwise a value could add a header.
    if len(lines) - len(lines.translate(None, _CONTROL_CHARACTERS)) != 2 * (len(headers) - 1):
        raise ValueError("A reply's header contains a control character.")
    return b"HTTP/1.1 %d %s\r\n%s\r\n\r\n" % (status, _PHRASES.get(status, b""), lines)
