"""A server on loopback that receives the producers' callbacks."""

import asyncio
import json
import re
from typing import Any, Literal
from urllib.parse import parse_qsl

import msgspec

from tools.chaos import content
from tools.chaos.grading import item_of
from tools.chaos.history import Callback, History, Item

_LENGTH = re.compile(rb"(?i)\r\ncontent-length: *([0-9]+)")

Mood = Literal["well", "resets", "hangs", "answers 500"]


def body_length(head: bytes) -> int:
    return int(length[1]) if (length := _LENGTH.search(head)) else 0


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
        if not complete or len(body) < body_length(head):
            return
        self._buffer = b""
        if self._sink.mood == "well":
            project, _, answer = head.split(b" ", 2)[1].decode()[1:].partition("/")
            item = _grade_in(body) if answer else item_of(msgspec.json.decode(body))
            self._sink.history.callbacks.append(Callback(project, item, last=bool(answer)))
            self._transport.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
        elif self._sink.mood == "answers 500":
            self._transport.write(b"HTTP/1.1 500 Broken\r\nContent-Length: 0\r\n\r\n")
        elif self._sink.mood == "resets":
            self._transport.abort()


def _grade_in(body: bytes) -> Item:
    """Reads an XQueue callback. The failure notice is JSON, and the tool's own results are not."""
    form = dict(parse_qsl(body.decode(), keep_blank_values=True))
    mark, result = json.loads(form["xqueue_header"])["lms_key"], form["xqueue_body"]
    if result.startswith("{"):
        return Item(mark, mark, state="a failure notice")
    return Item(mark, mark, result=content.abridged(result), state="SUCCESS")
