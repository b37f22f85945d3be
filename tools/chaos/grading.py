"""Producers and checkers on the Checker API."""

import asyncio
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from tools.chaos.client import Client
from tools.chaos.history import Call, Item, Kind, Outcome
from tools.chaos.workload import WAIT, LeasedWorkload

_TRIES = 4


def item_of(submission: Any) -> Item:
    token, result = submission.get("lease", ""), submission.get("result")
    return Item(str(submission["payload"]), submission["id"], token, result)


class Grading(LeasedWorkload):
    queue = "jobs"

    def __init__(self, project: str, habits: Counter[str], sink: str, known: list[Item]) -> None:
        """`known` is shared by all projects, so that each also asks for others' submissions."""
        super().__init__(project, habits)
        self._callback, self._known = f"{sink}/{project}", known
        self._path = f"/checker/v1/queue/{self.queue}"

    async def produce_one(self, client: Client, number: int) -> int:
        item = Item(self.mark(number))
        body = {"type": "chaos", "payload": item.mark, "callback": self._callback}
        if number % 2:
            body["owner"] = f"learner-{client.random.randrange(5)}"
        for _ in range(_TRIES):
            call = self.call(Kind.SUBMIT, item)
            # Every project uses the same keys.
            reply = await client.send(call, "POST", f"{self._path}/submission", body, f"k{number}")
            if call.outcome is Outcome.SUCCEEDED:
                call.got = (item_of(reply),)
                self._known += call.got
                if client.random.random() > 0.05:
                    break
        if self._known and client.random.random() < 0.1:
            await self._read(client, client.random.choice(self._known), self.call(Kind.READ))
        return 1

    async def take(self, client: Client) -> Call:
        call = self.call(Kind.LEASE, seconds=self.lease_seconds)
        terms = {"seconds": call.seconds, "count": client.random.randint(1, 4), "wait": WAIT}
        reply = await client.send(call, "POST", f"{self._path}/lease", terms)
        call.got = tuple(map(item_of, reply.get("submissions", ())))
        return call

    async def extend(self, client: Client, held: Sequence[Item]) -> None:
        call = self.call(Kind.EXTEND, held[0], seconds=2 * self.lease_seconds)
        await self._update(client, call, seconds=call.seconds)

    async def release(self, client: Client, held: Sequence[Item]) -> None:
        for item in held:
            await self._update(client, self.call(Kind.RELEASE, item), state="PENDING")

    async def finish(self, client: Client, item: Item) -> None:
        await self._report(client, item, item.token)
        if client.random.random() < 0.05:
            await self._report(client, item, f"{item.token} on second thoughts")

    async def read_back(self, client: Client, items: Iterator[Item]) -> None:
        """Reads each submission one last time, once the server has finished with it."""
        for item in items:
            while True:
                call = self.call(Kind.READ)
                reply = await self._read(client, item, call)
                calling = any(d["state"] == "pending" for d in reply.get("deliveries", ()))
                if call.status in (200, 404) and not calling:
                    call.last = True
                    break
                await asyncio.sleep(WAIT)

    async def _report(self, client: Client, item: Item, result: str) -> None:
        for _ in range(_TRIES):
            call = self.call(Kind.RESULT, Item(item.mark, item.id, item.token, result))
            reply = await self._update(client, call, state="SUCCESS", result=result)
            if reply.get("same_result"):
                call.outcome = Outcome.SUCCEEDED
            if call.outcome is not Outcome.UNKNOWN:
                return

    async def _update(self, client: Client, call: Call, **fields: object) -> Any:
        path, body = f"/checker/v1/submission/{call.sent[0].id}", {"lease": call.sent[0].token}
        return await client.send(call, "PATCH", path, body | fields)

    async def _read(self, client: Client, item: Item, call: Call) -> Any:
        reply = await client.send(call, "GET", f"/checker/v1/submission/{item.id}")
        if call.outcome is Outcome.SUCCEEDED:
            call.got = (item_of(reply),)
        return reply
