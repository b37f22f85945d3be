"""What the producers and consumers of one queue have in common."""

import asyncio
import itertools
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Sequence

from tools.chaos.client import Client
from tools.chaos.history import Call, Item, Kind, Outcome

WAIT = 0.2
_MAX_BACKLOG = 200


class Workload(ABC):
    queue: str

    def __init__(self, project: str, habits: Counter[str]) -> None:
        self.project, self.habits = project, habits
        self.producing = self.consuming = True
        self._numbers, self._backlog = itertools.count(), 0

    @abstractmethod
    async def produce_one(self, client: Client, number: int) -> int:
        """Returns how many it sent."""

    @abstractmethod
    async def consume(self, client: Client) -> None: ...

    async def produce(self, client: Client) -> None:
        while self.producing:
            if self._backlog > _MAX_BACKLOG:
                await asyncio.sleep(0.02)
            else:
                sent = await self.produce_one(client, next(self._numbers))
                self._backlog += sent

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


class LeasedWorkload(Workload):
    """A workload whose consumers lease or claim messages, and some of them misbehave."""

    @property
    def lease_seconds(self) -> int:
        """Leases are short under load, so that many lapse.

        They are longer during the drain, so that the drain can finish.
        """
        return 1 if self.producing else 5

    @abstractmethod
    async def take(self, client: Client) -> Call: ...

    @abstractmethod
    async def extend(self, client: Client, held: Sequence[Item]) -> None: ...

    @abstractmethod
    async def release(self, client: Client, held: Sequence[Item]) -> None: ...

    @abstractmethod
    async def finish(self, client: Client, item: Item) -> None: ...

    async def consume(self, client: Client) -> None:
        stalled: deque[tuple[float, Item]] = deque()
        while self.consuming:
            while stalled and stalled[0][0] < time.time():
                await self.finish(client, stalled.popleft()[1])
            call = await self.take(client)
            self.took(call)
            if not call.got:
                continue
            luck = client.random.random() if self.producing else 1
            if luck < 0.02:
                self.habits["vanished"] += 1
            elif luck < 0.04:
                self.habits["stalled"] += 1
                wakes = call.end + call.seconds * client.random.uniform(0.9, 1.2)
                stalled.extend((wakes, item) for item in call.got)
            elif luck < 0.08:
                await self.release(client, call.got)
            else:
                if luck < 0.14:
                    await self.extend(client, call.got)
                for item in call.got:
                    await self.finish(client, item)
