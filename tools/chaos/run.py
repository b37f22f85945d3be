"""One run: load with faults, then emptying the queues (the drain), then the final reads."""

import asyncio
import time
from collections import Counter
from contextlib import ExitStack, closing
from random import Random

from msgspec import Struct, field

from tools.bench.http import Failed
from tools.chaos.admin import Admin
from tools.chaos.client import Client
from tools.chaos.faults import Faults
from tools.chaos.grading import Grading
from tools.chaos.history import History, Item
from tools.chaos.messaging import Claiming, Following
from tools.chaos.sink import Sink
from tools.chaos.site import Site
from tools.chaos.workload import WAIT, Workload

_ACTORS = {Grading.queue: (4, 6), Claiming.queue: (2, 8), Following.queue: (2, 2)}
"""The numbers of producers and consumers on each queue, in each project."""
_CROWD = 10
"""When MongoDB is used too, the two queues that stay on SQLite get this many times more clients.

Their calls cost less.
"""
_CLOSING_READERS = 24


class Plan(Struct, frozen=True):
    seed: int
    operations: int
    faults: int
    projects: int
    max_seconds: float


class Totals(Struct):
    operations: int = 0
    """Calls made under load, before the drain."""
    seconds: float = 0.0
    habits: Counter[str] = field(default_factory=Counter)


class Run:
    def __init__(self, plan: Plan, site: Site) -> None:
        self._plan, self._site, self._stack = plan, site, ExitStack()
        self.history, self.totals = History(), Totals()
        self._known: list[Item] = []
        self._phase = "setting up"

    async def perform(self) -> None:
        try:
            with self._stack:
                async with asyncio.timeout(self._plan.max_seconds):
                    await self._perform()
            self.history.complete = True
        except* TimeoutError:
            self.history.troubles.append(f"time ran out while {self._phase}")
        except* (AssertionError, Failed) as errors:  # Something could not be repaired.
            self.history.troubles += (
                f"stopped while {self._phase}: {e}" for e in errors.exceptions
            )
        self.history.troubles += self._site.tracebacks()

    async def _perform(self) -> None:
        sink, admin, habits = Sink(self.history), Admin(self._site), self.totals.habits
        self._stack.enter_context(closing(await sink.start()))
        projects = [f"project-{n}" for n in range(self._plan.projects)]
        grading = [Grading(project, habits, sink.url, self._known) for project in projects]
        queues: list[Workload] = []
        for jobs in grading:
            queues += jobs, Claiming(jobs.project, habits)
        queues += (Following(project, habits) for project in projects)
        await admin.prepare(queues)
        # One queue stays on each pool, so that no fault hits an idle pool.
        faults = Faults(self.history, self._site, sink, admin, queues[len(admin.pools) :])

        async with asyncio.TaskGroup() as actors:
            producers = []
            for queue in queues:
                crowd = _CROWD if self._site.replicas and queue in queues[:2] else 1
                producing, consuming = (crowd * n for n in _ACTORS[queue.queue])
                for n in range(producing):
                    client = self._client(queue, f"producer-{n}")
                    producers.append(actors.create_task(queue.produce(client)))
                for n in range(consuming):
                    actors.create_task(queue.consume(self._client(queue, f"consumer-{n}")))
            await self._load(faults)
            self._phase = "draining"
            for queue in queues:
                queue.producing = False
            await asyncio.wait(producers)
            for queue in queues:
                client = self._client(queue, "counter")
                while not await queue.drained(client):
                    await asyncio.sleep(WAIT)
            for queue in queues:
                queue.consuming = False
        await self._read_back(grading)

    async def _load(self, faults: Faults) -> None:
        self._phase = "under load"
        plan, began = self._plan, time.monotonic()
        try:
            async with asyncio.TaskGroup() as injecting:
                for n, kind in enumerate(faults.plan(plan.faults, Random(plan.seed)), 1):
                    await self._reach(plan.operations * n // (plan.faults + 1))
                    injecting.create_task(faults.inject(kind, Random(f"{plan.seed}/{n}")))
            await self._reach(plan.operations)
        finally:
            self.totals.operations = len(self.history.calls)
            self.totals.seconds = time.monotonic() - began

    async def _reach(self, operations: int) -> None:
        while len(self.history.calls) < operations:
            await asyncio.sleep(0.02)

    async def _read_back(self, grading: list[Grading]) -> None:
        self._phase = "waiting for callbacks and reading results"
        # Include the submissions that were graded although their producer never got an answer.
        leased = (i for call in self.history.calls if call.queue == Grading.queue for i in call.got)
        submissions = {item.id: item for item in leased}.values()
        async with asyncio.TaskGroup() as readers:
            for queue in grading:
                own = iter([item for item in submissions if item.mark.startswith(queue.mark(""))])
                for n in range(_CLOSING_READERS):
                    readers.create_task(queue.read_back(self._client(queue, f"reader-{n}"), own))

    def _client(self, queue: Workload, role: str) -> Client:
        name, urls = f"{queue.queue}/{role}", self._site.urls
        client = Client(self.history, urls, queue.project, name, self._plan.seed)
        return self._stack.enter_context(closing(client))
