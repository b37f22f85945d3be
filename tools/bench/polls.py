"""Long polls: how soon one is woken, and what many waiting polls cost."""

import asyncio
import random
import time
import uuid
from typing import NamedTuple

from tools.bench.backlog import HEADERS
from tools.bench.load import connect
from tools.bench.usage import Processes

_SUBMISSION = b'{"type":"benchmark","payload":1}'
_OPENED_AT_ONCE = 250


async def wake_times(submit_url: str, lease_url: str, samples: int) -> list[float]:
    """The times from sending a submission until a waiting checker has leased it."""
    producer, checker = connect(submit_url, HEADERS), connect(lease_url, HEADERS)
    queue, times = f"/checker/v1/queue/wake-{uuid.uuid4().hex}", []
    for http in (producer, checker):
        await http.call("GET", queue)
    for _ in range(samples + 1):
        parked = asyncio.ensure_future(checker.call("POST", f"{queue}/lease?wait=30", b"", (201,)))
        # The pause is random, so that submissions do not line up with the server's regular check
        # for new work.
        await asyncio.sleep(random.uniform(0.01, 0.06))
        started = time.perf_counter()
        sent = asyncio.ensure_future(
            producer.call("POST", f"{queue}/submission", _SUBMISSION, (201,))
        )
        leased = (await parked).json()["submissions"][0]["id"]
        times.append(time.perf_counter() - started)
        await sent
        await checker.call("DELETE", f"/checker/v1/submission/{leased}", expect=(204,))
    return times[1:]  # The first sample is dropped, because it includes creating the queue.


class Parked(NamedTuple):
    megabytes: float
    cpu: float
    answered_early: int
    woken: int


async def park(url: str, server: Processes, count: int, queues: int, seconds: float) -> Parked:
    names = [f"parked-{uuid.uuid4().hex}" for _ in range(queues)]
    producer, polls = connect(url, HEADERS), []
    for name in names:
        await producer.call("PUT", f"/v2/queues/{name}", b"", (201,))
    clients = [connect(url, HEADERS) for _ in range(count)]
    for number, http in enumerate(clients):
        path = f"/checker/v1/queue/{names[number % queues]}/lease?wait=60"
        polls.append(asyncio.ensure_future(http.call("POST", path, b"", (201, 204))))
        if number % _OPENED_AT_ONCE == 0:
            await asyncio.sleep(0.1)
    await asyncio.sleep(seconds / 3)

    before = server.cpu_seconds
    await asyncio.sleep(seconds)
    cpu, early = (server.cpu_seconds - before) / seconds, sum(poll.done() for poll in polls)
    await producer.call("POST", f"/checker/v1/queue/{names[0]}/submission", _SUBMISSION, (201,))
    await asyncio.wait(polls, timeout=10, return_when=asyncio.FIRST_COMPLETED)
    await asyncio.sleep(seconds / 10)
    result = Parked(server.megabytes, cpu, early, sum(poll.done() for poll in polls) - early)
    for poll, http in zip(polls, clients, strict=True):
        poll.cancel()
        http.close()
    return result
