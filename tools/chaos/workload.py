"""What the producers and consumers of one queue have in common."""

import asyncio
import itertools
import math
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple
from urllib.parse import urlsplit

from tools.chaos import content
from tools.chaos.client import Client
from tools.chaos.history import ILL_BEHAVED, MAX_TRIES, Call, History, Item, Kind, Outcome

WAIT = 0.2
MAX_DROPS = 2
"""How often the tool may cost a well-behaved submission an attempt. The default allows three."""
_MAX_BACKLOG = 200
_MAX_LEASE_SECONDS = 20
_GOLDEN_RATIO = 0.6180339887


class Shared(NamedTuple):
    """What all the queues of a run share."""

    history: History
    habits: Counter[str]
    known: list[Item]
    """Every project's submissions, so that each project also asks for the others'."""
    sink_url: str
    client: Callable[["Workload", str, str], Client]
    """Makes a client for a queue, given its role and its name."""


class Workload(ABC):
    queue: ClassVar[str]
    metadata: ClassVar[Mapping[str, object]] = {}
    producers, consumers = 1, 2
    crowd: ClassVar[tuple[int, int] | None] = None
    """The numbers of producers and consumers that it has if it carries most of the load."""

    def __init__(self, project: str, shared: Shared) -> None:
        self.project, self.shared = project, shared
        self.producing = self.consuming = True
        self.paced = self.crowded = False
        self._numbers, self._backlog = itertools.count(), 0

    @abstractmethod
    async def produce_one(self, client: Client, number: int) -> int:
        """Returns how many it added to the backlog."""

    async def consume(self, client: Client) -> None:
        raise NotImplementedError(f"No client of the tool consumes {self.queue}.")

    @property
    def large_share(self) -> float:
        return 0.01 if self.crowded else 0.2

    @property
    def wait(self) -> float:
        """The length of a long poll."""
        return 1 if self.paced or self.crowded else WAIT

    async def produce(self, client: Client) -> None:
        while self.producing:
            if self._backlog > _MAX_BACKLOG:
                await asyncio.sleep(0.02)
            else:
                sent = await self.produce_one(client, next(self._numbers))
                self._backlog += sent
                if self.paced:
                    await asyncio.sleep(client.random.uniform(0, 0.6) * (1 + sent))

    async def drained(self, client: Client) -> bool:
        stats = await client.send(self.call(Kind.COUNT), "GET", f"{self.zaqar_path}/stats")
        return "messages" in stats and stats["messages"]["total"] == 0

    @property
    def zaqar_path(self) -> str:
        return f"/v1.1/queues/{self.queue}"

    def call(self, kind: Kind, *sent: Item, seconds: float = 0) -> Call:
        return Call(kind, self.project, self.queue, sent, seconds=seconds)

    def mark(self, number: object) -> str:
        return f"{self.project}/{self.queue}/{number}"

    def took(self, call: Call) -> None:
        """Updates the backlog count, which keeps producers from getting far ahead of consumers."""
        if call.outcome is Outcome.SUCCEEDED:
            self._backlog = max(0, self._backlog - len(call.got)) if call.got else 0


class Submitting(Workload):
    """A workload of submissions. Some have a file, and a few are ill-behaved."""

    first_ill, ill_every = 5, 100

    def __init__(self, project: str, shared: Shared) -> None:
        super().__init__(project, shared)
        self.callback, self.path = f"{shared.sink_url}/{project}", f"/checker/v1/queue/{self.queue}"
        self._last_tries: Counter[str] = Counter()

    def new_submission(self, client: Client, number: int) -> tuple[str, bytes, Item]:
        """Its body, its file, and its record."""
        ill = number % self.ill_every == self.first_ill
        mark = self.mark(f"{number}/{ILL_BEHAVED}" if ill else number)
        body = content.text(mark, client.random, self.large_share)
        file = content.file(client.random, self.large_share / 2)
        return body, file, content.item(body, file=content.digest(file))

    def gives_in(self, item: Item) -> bool:
        """Whether to grade an ill-behaved submission after all, so that the run can end."""
        self._last_tries[item.mark] += not self.producing
        return self._last_tries[item.mark] > MAX_TRIES

    async def download(self, client: Client, item: Item, link: str) -> None:
        """The link's server may be gone, so the client asks its own."""
        call, parts = self.call(Kind.DOWNLOAD), urlsplit(link)
        data = await client.send(call, "GET", f"{parts.path}?{parts.query}")
        if call.outcome is Outcome.SUCCEEDED:
            call.got = (Item(item.mark, item.id, file=content.digest(data)),)


class LeasedWorkload(Workload):
    """A workload whose consumers lease or claim messages, and some of them misbehave."""

    _luck = 0.44
    """With this start, the first lease is handed back."""
    _holding_seconds = 0.0
    """How long recent holders needed to finish, at the most."""

    @property
    def lease_seconds(self) -> int:
        """Leases are short under load, so that many lapse.

        They are longer during the drain, so that the drain can finish. They also grow while calls
        are slow, because otherwise the holders would keep taking each other's work.
        """
        needed = min(math.ceil(3 * self._holding_seconds), _MAX_LEASE_SECONDS)
        return max(1 if self.producing else 5, needed)

    @abstractmethod
    async def take(self, client: Client) -> Call: ...

    @abstractmethod
    async def extend(self, client: Client, held: Sequence[Item]) -> None: ...

    @abstractmethod
    async def release(self, client: Client, held: Sequence[Item]) -> None: ...

    @abstractmethod
    async def finish(self, client: Client, item: Item) -> None: ...

    def may_drop(self, held: Sequence[Item]) -> bool:
        """Whether the holder may risk a lapse."""
        return True

    async def acknowledge(self, client: Client, held: Sequence[Item]) -> None:
        """Shows the server that the lease arrived, if the protocol has a way to do that."""

    async def consume(self, client: Client) -> None:
        stalled: deque[tuple[float, Item]] = deque()
        while self.consuming:
            while stalled and stalled[0][0] < time.time():
                await self.finish(client, stalled.popleft()[1])
            call = await self.take(client)
            self.took(call)
            if not call.got:
                continue
            # These steps cover the range evenly, so that even a short run has every habit.
            self._luck = (self._luck + _GOLDEN_RATIO) % 1
            luck = self._luck if self.producing else 1
            if luck < 0.04 and self.may_drop(call.got):
                if client.random.random() < 0.5:
                    await self.acknowledge(client, call.got)
                if luck < 0.02:
                    self.shared.habits["vanished"] += 1
                else:
                    self.shared.habits["stalled"] += 1
                    wakes = call.end + call.seconds * client.random.uniform(0.9, 1.2)
                    stalled.extend((wakes, item) for item in call.got)
            elif luck < 0.08:
                await self.release(client, call.got)
            else:
                if luck < 0.14 and self.may_drop(call.got[:1]):
                    await self.extend(client, call.got)
                for item in call.got:
                    await self.finish(client, item)
                self._holding_seconds = max(time.time() - call.end, 0.9 * self._holding_seconds)
