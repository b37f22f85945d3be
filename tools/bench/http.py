"""A minimal HTTP client, so that the load generator is never the bottleneck."""

import asyncio
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec

_URL = re.compile(r"http://((\[[^/]+\]|[^/:@]+)(?::([0-9]{1,5}))?)/?")
_LENGTH = re.compile(rb"(?i)\r\ncontent-length: *([0-9]+)")
_CLOSE = re.compile(rb"(?i)\r\nconnection: *close")


class Failed(Exception):
    """The server cannot be reached, or gave an answer that the benchmark cannot count."""


class Reply(NamedTuple):
    status: int
    body: bytes
    head: bytes

    def json(self) -> Any:
        return msgspec.json.decode(self.body)


class _Wire(asyncio.Protocol):
    transport: Any
    reply: asyncio.Future[Reply]

    def __init__(self) -> None:
        self.open, self._buffer = True, b""

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        head, complete, body = self._buffer.partition(b"\r\n\r\n")
        length = _LENGTH.search(head)
        if complete and len(body) >= (int(length[1]) if length else 0):
            self._buffer = b""
            if _CLOSE.search(head):
                self.open = False
                self.transport.close()
            if not self.reply.done():
                self.reply.set_result(Reply(int(head[9:12]), body, head))

    def connection_lost(self, error: Exception | None) -> None:
        self.open = False
        if hasattr(self, "reply") and not self.reply.done():
            self.reply.set_exception(Failed("the server closed a connection without a reply"))


class Connection:
    """One keep-alive connection, opened again when the server closes it."""

    def __init__(self, url: str, headers: Mapping[str, str]) -> None:
        parts = _URL.fullmatch(url)
        if not parts or int(parts[3] or 0) > 65_535:
            raise Failed(f"the URL must be http://HOST:PORT, not {url!r}")
        self._host, self._address = parts[1], (parts[2].strip("[]"), int(parts[3] or 80))
        self._headers = "".join(f"{k}: {v}\r\n" for k, v in {"Host": self._host, **headers}.items())
        self._wire: _Wire | None = None

    async def call(
        self,
        method: str,
        path: str,
        body: bytes = b"",
        expect: tuple[int, ...] = (200,),
        media: str = "application/json",
    ) -> Reply:
        loop = asyncio.get_running_loop()
        if self._wire is None or not self._wire.open:
            try:
                transport, self._wire = await loop.create_connection(_Wire, *self._address)
            except OSError as error:
                raise Failed(f"cannot connect to {self._host}: {error.strerror or error}") from None
            self._wire.transport = transport
        self._wire.reply = loop.create_future()
        head = (
            f"{method} {path} HTTP/1.1\r\n{self._headers}"
            f"Content-Type: {media}\r\nContent-Length: {len(body)}\r\n\r\n"
        )
        self._wire.transport.write(head.encode() + body)
        reply = await self._wire.reply
        if reply.status not in expect:
            raise Failed(f"{method} {path} gave {reply.status}: {reply.body[:200]!r}")
        return reply

    def close(self) -> None:
        if self._wire is not None:
            self._wire.transport.close()


class Lms(asyncio.Protocol):
    """Takes callbacks on loopback, and answers 200 to each."""

    url = ""

    @classmethod
    async def start(cls) -> None:
        server = await asyncio.get_running_loop().create_server(cls, "127.0.0.1", 0, backlog=1024)
        cls.url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"

    def connection_made(self, transport: Any) -> None:
        self._transport, self._buffer = transport, b""

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        head, complete, body = self._buffer.partition(b"\r\n\r\n")
        length = _LENGTH.search(head)
        if complete and length and len(body) >= int(length[1]):
            self._buffer = b""
            self._transport.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
