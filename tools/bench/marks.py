"""Times the marks of one class in a large queue."""

import time
from collections.abc import AsyncIterator
from typing import Any

import aiohttp
import msgspec

from checkerq.grading import scores
from checkerq.model import Outcome, QueueKey, Status
from tools.bench import seeding
from tools.bench.http import Failed
from tools.bench.site import temporary_site
from tools.bench.usage import Processes

_KEY = QueueKey("default", "class")
_QUERIES = ("pick=latest", "by=score", "pick=best")


async def measure(store: str, count: int, owners: int) -> AsyncIterator[tuple[str, float, float]]:
    """Each query, with its seconds and the MB by which the server has grown."""

    def graded(number: int) -> dict[str, Any]:
        result = msgspec.json.encode({"score": number % 101, "max_score": 100})
        return {
            "body": b"{}",
            "owner": f"learner {number % owners}",
            "retention": 86_400,
            "status": Status.SUCCEEDED,
            "outcome": Outcome(time.time(), result),
            "summary": scores.summarise(result, None, None),
        }

    with temporary_site(store) as site:
        uri = site.database()
        await seeding.fill(uri, _KEY, count, graded)
        await site.serve(uri)
        server = Processes(site.server.process.pid)
        server.take_peak_megabytes()
        before = server.megabytes
        async with aiohttp.ClientSession(site.server.url, timeout=aiohttp.ClientTimeout()) as http:
            for query in _QUERIES:
                started = time.perf_counter()
                async with http.get(f"/checker/v1/queue/class/marks?format=csv&{query}") as reply:
                    rows = (await reply.read()).count(b"\n") - 1
                if rows != min(owners, count):
                    raise Failed(f"{query} gave {rows} rows, with the status {reply.status}")
                yield query, time.perf_counter() - started, server.take_peak_megabytes() - before
