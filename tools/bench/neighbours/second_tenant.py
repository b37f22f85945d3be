"""The second tenant. It has a process of its own, so that the heavy client cannot delay it.

For each line on standard input, it prints a `Tally` of the rounds begun since the line before.
"""

import asyncio
import sys
import time
import uuid
from collections.abc import Awaitable
from contextlib import closing, suppress
from typing import Any, TypeVar

import msgspec
import uvloop

from tools.bench.http import Connection, Failed
from tools.bench.neighbours.report import Tally

T = TypeVar("T")

_INTERVAL = 1 / 20
_CALLS_PER_ROUND = 7
_GIVE_UP_SECONDS = 12
_HEADERS = {"X-Project-Id": "second", "Client-ID": str(uuid.uuid4())}
_ZAQAR, _CHECKER = "/v2/queues/messages", "/checker/v1/queue/submissions"


class SecondTenant:
    _port: int

    def __init__(self, url: str, by_name: bool) -> None:
        self._url, self._by_name = url, by_name
        self._tally = Tally()
        self._rounds: list[asyncio.Task[None]] = []
        self._callbacks: dict[str, asyncio.Event] = {}

    async def run(self) -> None:
        receiver = await asyncio.start_server(self._receive, "127.0.0.1", 0)
        self._port = receiver.sockets[0].getsockname()[1]
        working = asyncio.create_task(self._begin_rounds())
        print("ready", flush=True)
        while await asyncio.to_thread(sys.stdin.readline):
            while not self._rounds:
                await asyncio.sleep(_INTERVAL)
            tally, rounds = self._tally, self._rounds
            self._tally, self._rounds = Tally(), []
            await asyncio.gather(*rounds)
            print(msgspec.json.encode(tally).decode(), flush=True)
        working.cancel()

    async def _begin_rounds(self) -> None:
        # Rounds begin on time even if earlier ones are stuck, so a stall does not lower the load.
        while True:
            self._rounds.append(asyncio.create_task(self._round(self._tally)))
            await asyncio.sleep(_CALLS_PER_ROUND * _INTERVAL)

    async def _round(self, tally: Tally) -> None:
        async def call(name: str, method: str, path: str, status: int, body: object = None) -> Any:
            await asyncio.sleep(_INTERVAL - min(_INTERVAL, time.monotonic() - began[-1]))
            began.append(time.monotonic())
            tally.calls += 1
            data = b"" if body is None else msgspec.json.encode(body)
            reply = await _timed(tally, name, http.call(method, path, data, (status,)))
            return reply.body and reply.json()

        began = [0.0]
        # A new name each time, because a name in the server's cache would need no look-up.
        host = f"{uuid.uuid4().hex}.localhost" if self._by_name else "127.0.0.1"
        new = {"type": "small", "payload": "answer", "callback": f"http://{host}:{self._port}/"}
        with closing(Connection(self._url, _HEADERS)) as http, suppress(Failed):
            await call("post", "POST", f"{_ZAQAR}/messages", 201, {"messages": [{"body": 1}]})
            claim = await call("claim", "POST", f"{_ZAQAR}/claims?limit=1", 201)
            await call("delete", "DELETE", claim["messages"][0]["href"], 204)
            made = await call("submit", "POST", f"{_CHECKER}/submission", 201, new)
            await call("poll", "GET", f"/checker/v1/submission/{made['id']}", 200)
            (leased,) = (await call("lease", "POST", f"{_CHECKER}/lease", 201))["submissions"]
            arrived = self._callbacks[leased["id"]] = asyncio.Event()
            result = {"state": "SUCCESS", "result": 1, "lease": leased["lease"]}
            await call("result", "PATCH", f"/checker/v1/submission/{leased['id']}", 204, result)
            await _timed(tally, "callback", arrived.wait())

    async def _receive(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(asyncio.IncompleteReadError, ConnectionError):
            lines = (await reader.readuntil(b"\r\n\r\n")).decode().lower().splitlines()
            headers = dict(line.split(": ", 1) for line in lines[1:-1])
            await reader.readexactly(int(headers["content-length"]))
            writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
            if arrived := self._callbacks.pop(headers["webhook-id"], None):
                arrived.set()


async def _timed(tally: Tally, name: str, work: Awaitable[T]) -> T:
    started = time.perf_counter()
    try:
        return await asyncio.wait_for(work, _GIVE_UP_SECONDS)
    except (Failed, TimeoutError) as error:
        tally.errors.append(str(error) or f"gave up on a {name} after {_GIVE_UP_SECONDS} s")
        raise Failed from error
    finally:
        if (seconds := time.perf_counter() - started) > tally.longest:
            tally.longest, tally.longest_call = seconds, name


if __name__ == "__main__":
    uvloop.run(SecondTenant(sys.argv[1], by_name="--by-name" in sys.argv).run())
