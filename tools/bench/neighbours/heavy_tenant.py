"""The heavy tenant's client, with the actions that the scenarios share."""

import asyncio
import base64
import io
import os
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from typing import Any, TypeVar

import aiohttp
import msgspec
from aiohttp import web

from tools.bench.http import Failed
from tools.bench.site import Site
from tools.processes.mongod import Mongod

T = TypeVar("T")
R = TypeVar("R")

PROJECT = "heavy"
CHECKER = "/checker/v1"
MB = 1_000_000

_HEADERS = {"X-Project-Id": PROJECT, "Client-ID": "3381af92-2b9e-11e3-b191-71861300734c"}
_TRIES = 10


def text(size: int) -> str:
    """Random text, because a store would compress repeated text to almost nothing."""
    return base64.b64encode(os.urandom(size * 3 // 4)).decode()


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Failed(otherwise)


async def each(items: Iterable[T], act: Callable[[T], Awaitable[R]], at_once: int = 4) -> list[R]:
    """Act on every item, with several calls in progress. The results are in no fixed order."""
    left = iter(items)
    results: list[R] = []

    async def work() -> None:
        for item in left:
            results.append(await act(item))

    workers = [asyncio.create_task(work()) for _ in range(at_once)]
    try:
        await asyncio.gather(*workers)
    finally:
        for worker in workers:
            worker.cancel()
    return results


class Receiver:
    """Takes the heavy tenant's callbacks and notifications, and counts them by path."""

    url: str
    stalled_url: str
    """Another destination, which never answers."""

    def __init__(self) -> None:
        self.status = 200
        self.seen = Counter[str]()

    async def handle(self, request: web.BaseRequest) -> web.Response:
        async for _ in request.content.iter_any():
            pass
        self.seen[request.path] += 1
        if request.path == "/stalled":
            await asyncio.Event().wait()
        return web.Response(status=self.status)


class HeavyTenant:
    catalogue: Mongod
    """Set only in a scenario that asks for a separate catalogue."""

    def __init__(self, site: Site, session: aiohttp.ClientSession, scale: float) -> None:
        self.site, self.session, self._scale = site, session, scale
        self.receiver = Receiver()
        self.refusals = 0

    def scaled(self, full: int) -> int:
        return max(1, round(full * self._scale))

    async def call(
        self, method: str, path: str, body: object = None, status: int = 0, **headers: str
    ) -> Any:
        """Expects `status`, or any success. After 429 or 503 it tries again, as a client does.

        `body` is a JSON value, or bytes, or a function that makes a form for each try.
        """
        for _ in range(_TRIES):
            data, sent = _encode(body)
            sent |= {name.replace("_", "-"): value for name, value in headers.items()}
            async with self.session.request(method, path, data=data, headers=sent) as response:
                reply = await response.read()
            if response.status == status or (not status and response.ok):
                is_json = reply and "json" in response.content_type
                return msgspec.json.decode(reply) if is_json else reply
            if response.status not in (429, 503):
                break
            self.refusals += 1
            await asyncio.sleep(float(response.headers.get("Retry-After", 1)))
        raise Failed(f"{method} {path[:80]} gave {response.status}: {reply[:200]!r}")

    async def get_together(self, path: str, count: int = 4, **headers: str) -> Any:
        """Makes `count` equal calls at once, and returns one of the replies."""
        return (
            await each([path] * count, lambda p: self.call("GET", p, None, 200, **headers), count)
        )[0]

    async def post(self, queue: str, body: object, count: int = 1, ttl: int = 3600) -> Any:
        messages = {"messages": [{"body": body, "ttl": ttl}] * count}
        return await self.call("POST", f"/v2/queues/{queue}/messages", messages)

    async def submit(self, queue: str, payload: object = 1, **fields: object) -> Any:
        """Returns the submission's path."""
        new = {"type": "heavy", "payload": payload, **fields}
        made = await self.call("POST", f"{CHECKER}/queue/{queue}/submission", new)
        return f"{CHECKER}/submission/{made['id']}"

    async def lease(self, queue: str, **terms: object) -> list[dict[str, str]]:
        """Returns the `id` and the `lease` of each submission."""
        path = f"{CHECKER}/queue/{queue}/lease"
        reply = await self.call("POST", path, {"seconds": 3600, **terms})
        return [{"id": s["id"], "lease": s["lease"]} for s in reply["submissions"]] if reply else []

    async def settle(self, leased: dict[str, str], result: object = 1, status: int = 204) -> None:
        body = {"state": "SUCCESS", "result": result, "lease": leased["lease"]}
        await self.call("PATCH", f"{CHECKER}/submission/{leased['id']}", body, status)

    async def grade_all(self, queue: str, result: object = 1) -> int:
        graded = 0
        while leased := await self.lease(queue, count=200):
            graded += len(await each(leased, lambda one: self.settle(one, result), 20))
        return graded

    async def total(self, queue: str) -> int:
        return int((await self.call("GET", f"/v2/queues/{queue}/stats"))["messages"]["total"])

    async def used(self) -> Any:
        return (await self.call("GET", f"/admin/v1/quota/{PROJECT}"))["used"]

    async def add_pool(self, name: str, uri: str, weight: int = 0) -> None:
        await self.call("PUT", f"/v2/pools/{name}", {"uri": uri, "weight": weight})

    async def move(self, queue: str, uri: str) -> None:
        await self.add_pool("target", uri)
        path = f"/admin/v1/queue/{queue}/move"
        await self.call("POST", path, {"pool": "target"})
        while (state := await self.call("GET", path))["moving"]:
            await asyncio.sleep(0.2)
        require(state["pool"] == "target", f"the move failed: {state['error']}")

    async def until_received(self, path: str, count: int, seconds: float = 60) -> None:
        deadline = time.monotonic() + seconds
        while (seen := self.receiver.seen[path]) < count:
            require(time.monotonic() < deadline, f"{seen} of {count} arrived in {seconds} s")
            await asyncio.sleep(0.05)


def _encode(body: object) -> tuple[Any, dict[str, str]]:
    if callable(body):
        return body(), {}
    data = body if body is None or isinstance(body, bytes) else msgspec.json.encode(body)
    return data and aiohttp.BytesIOPayload(io.BytesIO(data)), {"Content-Type": "application/json"}


@asynccontextmanager
async def heavy_tenant(site: Site, scale: float) -> AsyncIterator[HeavyTenant]:
    connector, no_limit = aiohttp.TCPConnector(limit=0), aiohttp.ClientTimeout()
    async with aiohttp.ClientSession(
        site.server.url,
        connector=connector,
        headers=_HEADERS,
        timeout=no_limit,
        max_field_size=1 << 16,  # The Location of a post lists all its ids.
    ) as session:
        tenant = HeavyTenant(site, session, scale)
        server = web.Server(tenant.receiver.handle, handler_cancellation=True)
        runner = web.ServerRunner(server, shutdown_timeout=0.01)
        await runner.setup()
        try:
            for _ in range(2):
                await web.TCPSite(runner, "127.0.0.1", 0, backlog=1024).start()
            healthy, stalled = (f"http://127.0.0.1:{port}" for _, port in runner.addresses)
            tenant.receiver.url, tenant.receiver.stalled_url = healthy, f"{stalled}/stalled"
            yield tenant
        finally:
            await runner.cleanup()
