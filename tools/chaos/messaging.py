"""Producers, consumers and readers on the Zaqar API."""

import asyncio
from collections.abc import Sequence
from typing import Any

from tools.chaos import content
from tools.chaos.client import Client
from tools.chaos.history import Call, Item, Kind, Outcome
from tools.chaos.workload import LeasedWorkload, Workload

_TTL = 7 * 86_400
_PAGE = 20


class _Posting(Workload):
    async def produce_one(self, client: Client, number: int) -> int:
        """A post has no idempotency key, so it is never retried."""
        marks = [self.mark(f"{number}.{n}") for n in range(client.random.randint(1, 8))]
        bodies = [content.text(mark, client.random, self.large_share) for mark in marks]
        call = self.call(Kind.POST, *map(content.item, bodies))
        batch = {"messages": [{"body": body, "ttl": _TTL} for body in bodies]}
        reply = await client.send(call, "POST", f"{self.zaqar_path}/messages", batch)
        if call.outcome is Outcome.SUCCEEDED:
            ids = [href.rpartition("/")[2] for href in reply["resources"]]
            call.got = tuple(map(Item, marks, ids))
        return len(marks)


class Claiming(_Posting, LeasedWorkload):
    queue = "work"
    producers, consumers = 2, 3
    crowd = (32, 128)

    async def take(self, client: Client) -> Call:
        call = self.call(Kind.LEASE, seconds=self.lease_seconds)
        path = f"{self.zaqar_path}/claims?limit={client.random.randint(1, 6)}&wait={self.wait}"
        call.got = _items(await client.send(call, "POST", path, {"ttl": int(call.seconds)}))
        return call

    async def extend(self, client: Client, held: Sequence[Item]) -> None:
        # A renewal succeeds if any one message is still held, so it does not prove that the claim's
        # other messages are held.
        if len(held) == 1:
            call = self.call(Kind.EXTEND, *held, seconds=2 * self.lease_seconds)
            await client.send(call, "PATCH", self._claim(held), {"ttl": int(call.seconds)})

    async def release(self, client: Client, held: Sequence[Item]) -> None:
        await client.send(self.call(Kind.RELEASE, *held), "DELETE", self._claim(held))

    async def finish(self, client: Client, item: Item) -> None:
        path = f"{self.zaqar_path}/messages/{item.id}?claim_id={item.token}"
        await client.send(self.call(Kind.DELETE, item), "DELETE", path)

    def _claim(self, held: Sequence[Item]) -> str:
        return f"{self.zaqar_path}/claims/{held[0].token}"


class Following(_Posting):
    """Nothing is deleted, and each reader follows `next` links to the end."""

    queue = "log"
    producers = 2

    async def produce_one(self, client: Client, number: int) -> int:
        await asyncio.sleep(client.random.uniform(0, 0.15))  # Keeps the queue small enough to move.
        return await super().produce_one(client, number)

    async def consume(self, client: Client) -> None:
        path = f"{self.zaqar_path}/messages?echo=true&limit={_PAGE}"
        while True:
            call = self.call(Kind.PAGE)
            call.limit, call.last = _PAGE, not self.consuming
            page = await client.send(call, "GET", path)
            call.got = _items(page)
            self.took(call)
            if call.got:
                path = next(link["href"] for link in page["links"] if link["rel"] == "next")
            elif call.last and call.outcome is Outcome.SUCCEEDED:
                return
            if len(call.got) < _PAGE:
                await asyncio.sleep(0.3 if self.paced else 0.03)

    async def drained(self, client: Client) -> bool:
        return True


def _items(reply: Any) -> tuple[Item, ...]:
    return tuple(
        content.item(str(message["body"]), message["id"], message.get("claim_id") or "")
        for message in reply.get("messages", ())
    )
