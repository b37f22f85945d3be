"""A server on loopback that receives the producers' callbacks."""

import asyncio
import re
from typing import Any, Literal

import msgspec

from tools.chaos.grading import item_of
from tools.chaos.history import Callback, History

_LENGTH = re.compile(rb"(?i)\r\ncontent-length: *([0-9]+)")

Mood = Literal["well", "resets", "hangs", "answers 500"]


class Sink:
    url: str

    def __init__(self, history: History) -> None:
        self.history = history
        self.mood: Mood = "well"

    async def start(self) -> asyncio.Server:
        loop = asyncio.get_running_loop()
        server = await loop.create_server(lambda: _Wire(self), "127.0.0.1", 0, backlog=1024)
        self.url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        return server


class _Wire(asyncio.Protocol):
    def __init__(self, sink: Sink) -> None:
        self._sink, self._buffer = sink, b""

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        head, complete, body = self._buffer.partition(b"\r\n\r\n")
        length = _LENGTH.search(head)
        if not (complete and length and len(body) >= int(length[1])):
            return
        self._buffer = b""
        if self._sink.mood == "well":
            project = head.split(b" ", 2)[1].decode().removeprefix("/")
            callback = Callback(project, item_of(msgspec.json.decode(body)))
            self._sink.history.callbacks.append(callback)
            self._transport.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
        elif self._sink.mood == "answers 500":
            self._transport.write(b"HTTP/1.1 500 Broken\r\nContent-Length: 0\r\n\r\n")
        elif self._sink.mood == "resets":
            self._transport.abort()
