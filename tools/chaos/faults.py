"""The faults. Each method breaks something, waits, repairs it, and returns what it broke."""

import asyncio
import os
import signal
import sqlite3
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import closing, suppress
from random import Random

from tools.chaos.admin import Admin
from tools.chaos.history import Fault, History
from tools.chaos.relay import REPLIES, REQUESTS
from tools.chaos.sink import Mood, Sink
from tools.chaos.site import Site
from tools.chaos.workers import WorkerProcess
from tools.chaos.workload import Workload
from tools.chaos.xqueue import Pushing
from tools.processes.mongod import Mongod
from tools.processes.server import until

_AT_ONCE = 4
"""The most faults at one time. Moves are not counted, so that faults can happen during a move."""
_PAST_BUSY_TIMEOUT = 3.5
_MOODS: tuple[Mood, ...] = ("resets", "hangs", "answers 500")
_SKEWS = (-30, -3, 3, 30)
_STEPS = (30, 3600, 30 * 86_400)

KINDS = (
    "kill-server",
    "stop-server",
    "kill-server-worker",
    "stop-server-worker",
    "kill-checker",
    "lose-primary",
    "pool-outage",
    "move",
    "dead-callback-target",
    "dead-push-grader",
    "full-disk",
    "clock-skew",
    "clock-step",
    "client-partition",
    "store-partition",
)


class Faults:
    """Each of the `KINDS` is the method of that name."""

    def __init__(
        self,
        history: History,
        site: Site,
        sink: Sink,
        admin: Admin,
        queues: list[Workload],
        checkers: list[WorkerProcess],
    ) -> None:
        self._history, self._site, self._sink = history, site, sink
        # One queue stays on each pool, so that no fault hits an idle pool.
        self._admin, self._movable = admin, queues[len(admin.pools) :]
        self._checkers, self._pushed = checkers, [q for q in queues if isinstance(q, Pushing)]
        self._slots = asyncio.Semaphore(_AT_ONCE)
        self._locks: defaultdict[object, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._numbers = sorted(site.servers)
        # Long faults outlast a storage call's deadline, the time for which a server reserves a
        # move, and a worker's heartbeat.
        self._lengths = (0.5, 1.5, 1.5, 2.5, 6.0, 6.0, 12.0) if site.replicas else (0.5, 1.2)

    def plan(self, count: int, wanted: Sequence[str], random: Random) -> list[str]:
        """The order of the faults: each round has every kind once, in random order."""
        needs = {
            "lose-primary": self._site.replicas,
            "store-partition": self._site.replicas,
            "move": self._movable,
            "kill-checker": self._checkers,
            "dead-push-grader": self._pushed,
        }
        possible = [kind for kind in wanted if needs.get(kind, True)]
        assert possible or not count, "this topology and these queues allow none of those faults"
        kinds: list[str] = []
        while len(kinds) < count:
            kinds += random.sample(possible, len(possible))
        return kinds[:count]

    async def inject(self, kind: str, random: Random) -> None:
        fault: Callable[[Random], Awaitable[str]] = getattr(self, f"_{kind.replace('-', '_')}")
        async with self._locks[kind] if kind == "move" else self._slots:
            start = time.time()
            target = await fault(random)
            self._history.faults.append(Fault(kind, target, start, time.time()))

    async def _kill_server(self, random: Random) -> str:
        number = random.choice(self._numbers)
        async with self._locks[number]:
            await self._restart(number)
        return f"server {number}"

    async def _restart(self, number: int, clock_offset: int = 0) -> None:
        # A server may refuse to start while its store is down.
        async with self._locks["store"]:
            self._site.kill(number)
            self._site.clocks[number].set_offset(clock_offset)
            await asyncio.to_thread(self._site.start, number)

    async def _clock_skew(self, random: Random) -> str:
        number, offset = random.choice(self._numbers), random.choice(_SKEWS)
        async with self._locks[number]:
            await self._restart(number, offset)
            await asyncio.sleep(max(self._lengths))
            self._site.clocks[number].set_offset(0)
        return f"{offset:+} s"

    async def _clock_step(self, random: Random) -> str:
        number, step = random.choice(self._numbers), random.choice(_STEPS)
        async with self._locks[number]:
            for offset in random.sample((step, -step), 2):
                self._site.clocks[number].set_offset(offset)
                await asyncio.sleep(min(3, random.choice(self._lengths)))
            self._site.clocks[number].set_offset(0)
        return f"{step} s"

    async def _client_partition(self, random: Random) -> str:
        route = random.choice(self._site.client_routes)
        async with self._locks[route]:
            return await self._partition([route], random)

    async def _store_partition(self, random: Random) -> str:
        number = random.choice(self._numbers)
        async with self._locks[number]:
            return await self._partition(self._site.store_routes[number], random)

    async def _partition(self, routes: Collection[str], random: Random) -> str:
        directions = random.choice(([REQUESTS, REPLIES], [REPLIES]))
        for route in routes:
            self._site.relay.silence(route, directions)
        await self._wait(random)
        held = sum(self._site.relay.silence(route, ()) for route in routes)
        return " and ".join(directions) if held else "no traffic"

    async def _kill_checker(self, random: Random) -> str:
        checker = random.choice(self._checkers)
        async with self._locks["checker"]:
            kill = random.random() < 0.7 and checker.queue.may_kill()
            how = signal.SIGKILL if kill else signal.SIGTERM
            await asyncio.to_thread(checker.stop, how)
            checker.start()
        return how.name

    async def _dead_push_grader(self, random: Random) -> str:
        queue = random.choice(self._pushed)
        async with self._locks["grader"]:
            queue.stop_grader()
            # The longest outage outlasts all of a submission's attempts and their pauses.
            await asyncio.sleep(seconds := 2 * random.choice(self._lengths))
            await queue.start_grader()
        return f"{seconds:g} s"

    async def _stop_server(self, random: Random) -> str:
        number = random.choice(self._numbers)
        async with self._locks[number]:
            await self._freeze(-self._site.servers[number].process.pid, random)
        return f"server {number}"

    async def _kill_server_worker(self, random: Random) -> str:
        number = random.choice(self._numbers)
        async with self._locks[number]:
            os.kill(pid := await self._worker(number, random), signal.SIGKILL)
            while pid in self._site.workers(number):
                await asyncio.sleep(0.05)
        return f"server {number}"

    async def _stop_server_worker(self, random: Random) -> str:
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

    async def _dead_callback_target(self, random: Random) -> str:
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
