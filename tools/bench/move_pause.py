"""Measures the longest wait that a client of a queue sees while the queue moves to another pool."""

import asyncio
import time
from contextlib import closing
from typing import Any, NamedTuple

import msgspec

from checkerq.model import QueueKey
from tools.bench import cycles, seeding
from tools.bench.http import Connection, Failed, Reply
from tools.bench.site import temporary_site

_KEY = QueueKey("benchmark", "moving")
_HEADERS = {"X-Project-Id": _KEY.project, "Client-ID": "3381af92-2b9e-11e3-b191-71861300734c"}
_BODY = msgspec.json.encode("x" * 98)
_MARGIN = 1.0
"""Seconds for which the client also works before the move, and after it."""


class Pause(NamedTuple):
    before: list[float]
    during: list[float]
    seconds: float


class _TimedConnection(Connection):
    def __init__(self, url: str) -> None:
        super().__init__(url, _HEADERS)
        self.waits: list[float] = []

    async def call(self, *arguments: Any, **options: Any) -> Reply:
        started = time.perf_counter()
        reply = await super().call(*arguments, **options)
        self.waits.append(time.perf_counter() - started)
        return reply

    async def work_until(self, done: asyncio.Future[Any]) -> list[float]:
        self.waits = []
        while not (self.waits and done.done()):
            if not await cycles.plain(self, _KEY.name):
                raise Failed("a claim on the moving queue was empty")
            await asyncio.sleep(0.01)
        return self.waits


async def measure(store: str, count: int) -> Pause:
    with temporary_site(store) as site:
        uri = site.database()
        await seeding.fill(uri, _KEY, count, lambda _: {"body": _BODY})
        await site.serve(uri)
        url = site.server.url
        with closing(Connection(url, _HEADERS)) as admin, closing(_TimedConnection(url)) as client:
            pool = msgspec.json.encode({"uri": site.database(), "weight": 0})
            await admin.call("PUT", "/v2/pools/target", pool, (201,))
            await cycles.plain(client, _KEY.name)
            before = await client.work_until(asyncio.create_task(asyncio.sleep(_MARGIN)))
            moving = asyncio.create_task(_move(admin))
            try:
                return Pause(before, await client.work_until(moving), await moving)
            finally:
                moving.cancel()


async def _move(admin: Connection) -> float:
    """Returns the seconds that the move took."""
    path, started = f"/admin/v1/queue/{_KEY.name}/move", time.perf_counter()
    state = (await admin.call("POST", path, b'{"pool":"target"}', (202,))).json()
    while state["moving"]:
        await asyncio.sleep(0.1)
        state = (await admin.call("GET", path)).json()
    if state["pool"] != "target":
        raise Failed(f"the move failed: {state['error']}")
    seconds = time.perf_counter() - started
    await asyncio.sleep(_MARGIN)
    return seconds
