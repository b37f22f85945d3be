"""One run: load with faults, then emptying the queues (the drain), then the final reads."""

import asyncio
import time
from collections import Counter
from contextlib import ExitStack, closing
from random import Random

from msgspec import Struct, field

from tools.bench.http import Failed
from tools.chaos import accounts
from tools.chaos.admin import Admin
from tools.chaos.client import Client
from tools.chaos.faults import Faults
from tools.chaos.grading import Grading, Submitter
from tools.chaos.history import History
from tools.chaos.messaging import Claiming, Following
from tools.chaos.sink import Sink
from tools.chaos.site import Site
from tools.chaos.workers import WorkerProcess, Working
from tools.chaos.workload import WAIT, Shared, Workload
from tools.chaos.xqueue import Pulling, Pushing

QUEUES = ("jobs", "work", "log", "worker", "pull", "push")
CROWDS = {"sqlite": (0, 1), "mongodb": (2, 3)}
"""The places, in the order of the queues, of those that stay on each store's pools."""
_MONGODB_CROWD = (8, 24)
"""With more, claims outlast their one-second leases on two cores, and little is ever finished."""
_CLOSING_READERS = 24


class Plan(Struct, frozen=True):
    seed: int
    operations: int
    faults: int
    fault_interval: float
    fault_kinds: tuple[str, ...]
    queues: tuple[str, ...]
    crowd: str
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
            self.history.troubles += (f"stopped while {self._phase}: {e}" for e in _leaves(errors))
        self.history.troubles += self._site.tracebacks()
        self._site.syncs.add_to(self.history)

    async def _perform(self) -> None:
        site, history = self._site, self.history
        sink, admin = Sink(history), Admin(history, site)
        self._stack.enter_context(closing(await sink.start()))
        queues = self._queues(Shared(history, self.totals.habits, [], sink.url, self._client))
        checkers: list[WorkerProcess] = []
        for queue in queues:
            if isinstance(queue, Pushing):
                await self._stack.enter_context(closing(queue)).start_grader()
        await admin.prepare(queues)
        for queue in queues:
            if isinstance(queue, Working):
                for number in site.servers:
                    checkers.append(WorkerProcess(site, number, queue))
                    self._stack.callback(checkers[-1].close)
        faults = Faults(history, site, sink, admin, queues, checkers)

        async with asyncio.TaskGroup() as actors:
            producers = []
            for queue in queues:
                producing, consuming = self._clients_of(queue)
                for n in range(producing):
                    client = self._lasting_client(queue, "producer", n)
                    producers.append(actors.create_task(queue.produce(client)))
                for n in range(consuming):
                    actors.create_task(queue.consume(self._lasting_client(queue, "consumer", n)))
            refused = [self._lasting_client(queues[0], r, "rogue") for r in ("producer", "revoked")]
            forbidden = [actors.create_task(accounts.call_without_right(c)) for c in refused]
            await self._load(faults)
            for task in forbidden:
                task.cancel()
            self._phase = "draining"
            for queue in queues:
                queue.producing = False
            await asyncio.wait(producers)
            for queue in queues:
                client = self._lasting_client(queue, "consumer", "counter")
                while not await queue.drained(client):
                    await asyncio.sleep(WAIT)
            for queue in queues:
                queue.consuming = False
        await self._read_back(queues)

    def _queues(self, shared: Shared) -> list[Workload]:
        """In the order in which they are assigned to the pools."""
        projects = self._site.projects
        queues: list[Workload] = [kind(p, shared) for p in projects for kind in (Grading, Claiming)]
        queues += (Following(project, shared) for project in projects)
        queues = [queue for queue in queues if queue.queue in self._plan.queues]
        singles: list[type[Working | Pulling | Pushing]] = [Working, Pulling, Pushing]
        for n, kind in enumerate(singles):
            if kind.queue in self._plan.queues:
                queues.append(kind(projects[n % len(projects)], shared))
        if self._site.replicas:
            for n, queue in enumerate(queues):
                queue.crowded = n in CROWDS[self._plan.crowd] and queue.crowd is not None
                queue.paced = not queue.crowded
        return queues

    def _clients_of(self, queue: Workload) -> tuple[int, int]:
        """The numbers of its producers and consumers."""
        if not (queue.crowded and queue.crowd):
            return queue.producers, queue.consumers
        return min(queue.crowd, _MONGODB_CROWD) if self._plan.crowd == "mongodb" else queue.crowd

    async def _load(self, faults: Faults) -> None:
        self._phase = "under load"
        plan, began, random = self._plan, time.monotonic(), Random(self._plan.seed)
        try:
            async with asyncio.TaskGroup() as injecting:
                for n, kind in enumerate(faults.plan(plan.faults, plan.fault_kinds, random)):
                    # Each comes at a random time in its own interval, so that some come together.
                    due = began + (n + random.random()) * plan.fault_interval
                    await asyncio.sleep(due - time.monotonic())
                    injecting.create_task(faults.inject(kind, Random(f"{plan.seed}/{n}")))
            await self._reach(plan.operations)
        finally:
            self.history.load_ended = time.time()
            self.totals.operations = len(self.history.calls)
            self.totals.seconds = time.monotonic() - began

    async def _reach(self, operations: int) -> None:
        while len(self.history.calls) < operations:
            await asyncio.sleep(0.02)

    async def _read_back(self, queues: list[Workload]) -> None:
        self._phase = "waiting for callbacks and reading results"
        async with asyncio.TaskGroup() as readers:
            for queue in queues:
                if isinstance(queue, Submitter):
                    own = queue.mark("")
                    known = {i.id: i for i in queue.shared.known if i.mark.startswith(own)}
                    items = iter(known.values())
                    for n in range(_CLOSING_READERS):
                        client = self._lasting_client(queue, "consumer", f"reader-{n}")
                        readers.create_task(queue.read_back(client, items))
                elif isinstance(queue, Pulling | Pushing):
                    client = self._lasting_client(queue, "consumer", "reader")
                    readers.create_task(queue.wait_for_grades(client))

    def _client(self, queue: Workload, role: str, name: str) -> Client:
        site, account = self._site, f"{queue.project}.{role}"
        # The crowd calls the servers directly, because the relay would slow the run.
        urls = site.urls if queue.crowded else site.relayed_urls
        name = f"{queue.queue}/{name}"
        return Client(self.history, urls, account, site.keys[account], name, self._plan.seed)

    def _lasting_client(self, queue: Workload, role: str, name: object) -> Client:
        return self._stack.enter_context(closing(self._client(queue, role, str(name))))


def _leaves(error: BaseException) -> list[BaseException]:
    """Task groups wrap an error, and the wrapper's text does not name the cause."""
    if isinstance(error, BaseExceptionGroup):
        return [leaf for inner in error.exceptions for leaf in _leaves(inner)]
    return [error]
