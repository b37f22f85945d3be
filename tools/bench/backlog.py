"""Measures whether a large backlog, or a large number of queues, slows the everyday calls."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Sequence
from statistics import median

import msgspec

from tools.bench.cycles import BODY
from tools.bench.http import Connection, Reply
from tools.bench.load import connect

HEADERS = {"X-Project-Id": "benchmark"}
CALLS = ("post", "claim", "list", "lease")
SMALL = 100

_FILLERS = 32


def _messages(count: int) -> bytes:
    return msgspec.json.encode({"messages": [{"ttl": 86_400, "body": BODY}] * count})


def _submission(env: str) -> bytes:
    return msgspec.json.encode({"type": "benchmark", "payload": BODY, "requires": {"env": env}})


async def _send_all(url: str, posts: Iterable[tuple[str, bytes]]) -> None:
    left = iter(posts)

    async def send(http: Connection) -> None:
        for path, body in left:
            await http.call("POST", path, body, (201,))
        http.close()

    await asyncio.gather(*(send(connect(url, HEADERS)) for _ in range(_FILLERS)))


async def fill(url: str, queues: Sequence[str], each: int, batch: int) -> None:
    sizes = [min(batch, each - start) for start in range(0, each, batch)]
    bodies = {size: _messages(size) for size in set(sizes)}
    await _send_all(url, ((f"/v2/queues/{q}/messages", bodies[n]) for q in queues for n in sizes))


async def fill_unrunnable(url: str, queue: str, count: int) -> None:
    await _send_all(url, [(f"/checker/v1/queue/{queue}/submission", _submission("gpu"))] * count)


class Timed:
    """One client's calls on some queues. A round does not change a queue's length."""

    def __init__(self, url: str, queues: Sequence[str]) -> None:
        self._http, self._queues = connect(url, HEADERS), queues
        self._seconds: defaultdict[str, list[float]] = defaultdict(list)

    def milliseconds(self, call: str) -> float:
        return 1000 * median(self._seconds[call])

    async def everyday(self, number: int) -> None:
        # Step by a large prime, so that with many queues each round uses a queue that was not used
        # recently.
        queue = self._queues[number * 7919 % len(self._queues)]
        zaqar, call = f"/v2/queues/{queue}", self._http.call
        await self._time("post", call("POST", f"{zaqar}/messages", _messages(1), (201,)))
        claim = await self._time("claim", call("POST", f"{zaqar}/claims?limit=1", b"", (201,)))
        await call("DELETE", claim.json()["messages"][0]["href"], expect=(204,))
        await self._time("list", call("GET", f"{zaqar}/messages?limit=10"))
        await call("POST", f"{zaqar}/messages", _messages(1), (201,))
        await self._lease(queue)

    async def runnable(self, number: int) -> None:
        path = f"/checker/v1/queue/{self._queues[0]}/submission"
        await self._http.call("POST", path, _submission("c"), (201,))
        await self._lease(self._queues[0])

    async def _lease(self, queue: str) -> None:
        terms, path = b'{"capabilities":{"env":"c"}}', f"/checker/v1/queue/{queue}/lease"
        lease = await self._time("lease", self._http.call("POST", path, terms, (201,)))
        leased = f"/checker/v1/submission/{lease.json()['submissions'][0]['id']}"
        await self._http.call("PATCH", leased, b'{"state":"SUCCESS","result":1}', (204,))

    async def _time(self, name: str, call: Awaitable[Reply]) -> Reply:
        started = time.perf_counter()
        reply = await call
        self._seconds[name].append(time.perf_counter() - started)
        return reply


async def compare(
    small: Timed, large: Timed, play: Callable[[Timed, int], Awaitable[None]], rounds: int
) -> None:
    """Alternates between the servers, so that changes in machine speed affect both equally."""
    for number in range(rounds):
        await play(small, number)
        await play(large, number)
