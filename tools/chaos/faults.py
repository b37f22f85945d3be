"""The faults. Each method breaks something, waits, repairs it, and returns what it broke."""

import asyncio
import os
import signal
import sqlite3
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from random import Random

from tools.chaos.admin import Admin
from tools.chaos.history import Fault, History
from tools.chaos.sink import Mood, Sink
from tools.chaos.site import Site
from tools.chaos.workload import Workload
from tools.processes.mongod import Mongod
from tools.processes.server import until

_AT_ONCE = 2
"""The most faults at one time. Moves are not counted, so that faults can happen during a move."""
_PAST_BUSY_TIMEOUT = 3.5
_MOODS: tuple[Mood, ...] = ("resets", "hangs", "answers 500")


class Faults:
    def __init__(
        self, history: History, site: Site, sink: Sink, admin: Admin, movable: list[Workload]
    ) -> None:
        self._history, self._site, self._sink = history, site, sink
        self._admin, self._movable = admin, movable
        self._slots = asyncio.Semaphore(_AT_ONCE)
        self._locks: defaultdict[object, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._numbers = sorted(site.servers)
        # The longest faults last longer than a storage call's deadline, and longer than the time
        # for which a server reserves a move.
        self._lengths = (0.5, 1.5, 1.5, 2.5, 6.0) if site.replicas else (0.5, 1.2)
        self._kinds: dict[str, Callable[[Random], Awaitable[str]]] = {
            "kill server": self._kill_server,
            "stop server": self._stop_server,
            "kill worker": self._kill_worker,
            "stop worker": self._stop_worker,
            "pool outage": self._pool_outage,
            "move": self._move,
            "dead callback target": self._dead_target,
            "full disk": self._full_disk,
        }
        if site.replicas:
            self._kinds["lose primary"] = self._lose_primary

    def plan(self, count: int, random: Random) -> list[str]:
        """The order of the faults: each round has every kind once, in random order."""
        kinds: list[str] = []
        while len(kinds) < count:
            kinds += random.sample(list(self._kinds), len(self._kinds))
        return kinds[:count]

    async def inject(self, kind: str, random: Random) -> None:
        async with self._locks[kind] if kind == "move" else self._slots:
            start = time.time()
            target = await self._kinds[kind](random)
            self._history.faults.append(Fault(kind, target, start, time.time()))

    async def _kill_server(self, random: Random) -> str:
        number = random.choice(self._numbers)
        # A server may refuse to start while its store is down.
        async with self._locks[number], self._locks["store"]:
            self._site.kill(number)
            await asyncio.to_thread(self._site.start, number)
        return f"server {number}"

    async def _stop_server(self, random: Random) -> str:
        number = random.choice(self._numbers)
        async with self._locks[number]:
            await self._freeze(-self._site.servers[number].process.pid, random)
        return f"server {number}"

    async def _kill_worker(self, random: Random) -> str:
        number = random.choice(self._numbers)
        async with self._locks[number]:
            os.kill(pid := await self._worker(number, random), signal.SIGKILL)
            while pid in self._site.workers(number):
                await asyncio.sleep(0.05)
        return f"server {number}"

    async def _stop_worker(self, random: Random) -> str:
        number = random.choice(self._numbers)
        async with self._locks[number]:
            await self._freeze(await self._worker(number, random), random)
        return f"server {number}"

    async def _lose_primary(self, random: Random) -> str:
        assert self._site.replicas
        replicas = self._site.replicas
        async with self._locks["store"]:
            primary = await asyncio.to_thread(replicas.primary)

            def elect() -> None:
                others = [node for node in replicas.nodes if node is not primary]
                until(lambda: any(node.hello().get("isWritablePrimary") for node in others), 60)

            how = await _take_down(primary, random, asyncio.to_thread(elect))
            await asyncio.to_thread(until, lambda: _is_member(primary), 60)
        return how

    async def _pool_outage(self, random: Random) -> str:
        if solo := self._site.solo:
            async with self._locks["solo"]:
                how = await _take_down(solo.nodes[0], random, self._wait(random))
                await asyncio.to_thread(solo.primary)
            return how
        async with self._locks["disk"]:
            db = sqlite3.connect(self._site.disk_file, timeout=30, check_same_thread=False)
            with closing(db):
                await asyncio.to_thread(db.execute, "BEGIN IMMEDIATE")
                await asyncio.sleep(_PAST_BUSY_TIMEOUT)
        return "locked"

    async def _move(self, random: Random) -> str:
        queue = random.choice(self._movable)
        source = await self._admin.pool_of(queue)
        pool = random.choice([pool for pool in self._admin.pools if pool != source])
        return "arrived" if await self._admin.move(queue, pool) else "gave up"

    async def _dead_target(self, random: Random) -> str:
        async with self._locks["sink"]:
            self._sink.mood = mood = random.choice(_MOODS)
            await self._wait(random)
            self._sink.mood = "well"
        return mood

    async def _full_disk(self, random: Random) -> str:
        disk = self._site.disk
        async with self._locks["disk"]:
            await asyncio.to_thread(disk.fill, self._site.workers())
            await asyncio.sleep(1)  # SQLite first uses up the room in its own files.
            await self._wait(random)
            await asyncio.to_thread(disk.free, self._site.workers())
        return disk.method

    async def _worker(self, number: int, random: Random) -> int:
        while not (workers := self._site.workers(number)):
            await asyncio.sleep(0.05)
        return workers[int(random.random() * len(workers))]

    async def _freeze(self, pid: int, random: Random) -> None:
        os.kill(pid, signal.SIGSTOP)
        await self._wait(random)
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)

    async def _wait(self, random: Random) -> None:
        await asyncio.sleep(random.choice(self._lengths))


async def _take_down(node: Mongod, random: Random, meanwhile: Awaitable[None]) -> str:
    killed = random.random() < 0.5
    await asyncio.to_thread(node.kill if killed else node.freeze)
    await meanwhile
    await asyncio.to_thread(node.start if killed else node.thaw)
    return "killed" if killed else "stopped"


def _is_member(node: Mongod) -> bool:
    hello = node.hello()
    return bool(hello.get("secondary") or hello.get("isWritablePrimary"))
