"""Producers and checkers on the Checker API."""

import asyncio
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
from msgspec.structs import replace

from tools.chaos import content
from tools.chaos.client import Client, Encoded
from tools.chaos.history import ILL_BEHAVED, Call, Item, Kind, Outcome
from tools.chaos.workload import MAX_DROPS, WAIT, LeasedWorkload, Shared, Submitting

_TRIES = 4


def item_of(submission: Any) -> Item:
    file = next((file["sha256"][:16] for file in submission.get("files", ())), "")
    item = content.item(str(submission["payload"]), submission["id"], submission.get("lease", ""))
    state, result = submission["state"], submission.get("result")
    if state == "SUCCESS":
        return replace(item, file=file, state=state, result=content.abridged(str(result)))
    if state in ("ERROR", "EXPIRED"):
        endings = [a.get("error", a["ending"]) for a in submission.get("attempts", ())]
        why = f"{state} ({result or submission.get('reason')}) after {endings}"
        return replace(item, file=file, state=why)
    return replace(item, file=file)


class Submitter(Submitting):
    """The producers' side."""

    async def produce_one(self, client: Client, number: int) -> int:
        payload, file, item = self.new_submission(client, number)
        fields = {"type": "chaos", "payload": payload, "callback": self.callback}
        if number % 2:
            fields["owner"] = f"learner-{client.random.randrange(5)}"
        body: object = fields
        if file:
            body = Encoded.multipart({"submission": msgspec.json.encode(fields).decode()}, file)
        known = self.shared.known
        while True:
            call = self.call(Kind.SUBMIT, item)
            # Every project uses the same keys.
            reply = await client.send(call, "POST", f"{self.path}/submission", body, f"k{number}")
            if call.outcome is Outcome.SUCCEEDED:
                call.got = (item_of(reply),)
                known += call.got
            if 0 < call.status < 500 and client.random.random() > 0.05:
                break
        if known and client.random.random() < 0.1:
            await self._read(client, client.random.choice(known), self.call(Kind.READ))
        return 1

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

    async def _read(self, client: Client, item: Item, call: Call) -> Any:
        reply = await client.send(call, "GET", f"/checker/v1/submission/{item.id}")
        if call.outcome is Outcome.SUCCEEDED:
            call.got = (item_of(reply),)
            for file in reply.get("files", ()):
                await self.download(client, item, file["url"])
        return reply


class Grading(Submitter, LeasedWorkload):
    queue = "jobs"
    producers, consumers = 2, 3
    crowd = (6, 9)

    def __init__(self, project: str, shared: Shared) -> None:
        super().__init__(project, shared)
        self._drops: Counter[str] = Counter()

    async def take(self, client: Client) -> Call:
        call = self.call(Kind.LEASE, seconds=self.lease_seconds)
        terms = {"seconds": call.seconds, "count": client.random.randint(1, 4), "wait": self.wait}
        reply = await client.send(call, "POST", f"{self.path}/lease", terms | {"acknowledge": True})
        call.got = tuple(map(item_of, reply.get("submissions", ())))
        return call

    def may_drop(self, held: Sequence[Item]) -> bool:
        if allowed := all(self._drops[item.id] < MAX_DROPS for item in held):
            self._drops.update(item.id for item in held)
        return allowed

    async def acknowledge(self, client: Client, held: Sequence[Item]) -> None:
        """A lapse counts only after the holder's first call. This one leaves it a second."""
        for item in held:
            await self._update(client, self.call(Kind.EXTEND, item, seconds=1), seconds=1)

    async def extend(self, client: Client, held: Sequence[Item]) -> None:
        call = self.call(Kind.EXTEND, held[0], seconds=2 * self.lease_seconds)
        await self._update(client, call, seconds=call.seconds)

    async def release(self, client: Client, held: Sequence[Item]) -> None:
        for item in held:
            await self._update(client, self.call(Kind.RELEASE, item), state="PENDING")

    async def finish(self, client: Client, item: Item) -> None:
        if ILL_BEHAVED in item.mark and not self.gives_in(item):
            await self.acknowledge(client, [item])
            return
        label = f"{item.token} on {item.id}"
        await self._report(client, item, label)
        if client.random.random() < 0.05:
            await self._report(client, item, f"{label} on second thoughts")

    async def _report(self, client: Client, item: Item, label: str) -> None:
        result = content.text(label, client.random, self.large_share)
        for _ in range(_TRIES):
            call = self.call(Kind.RESULT, replace(item, result=content.abridged(result)))
            reply = await self._update(client, call, state="SUCCESS", result=result)
            if reply.get("same_result"):
                call.outcome = Outcome.SUCCEEDED
            if call.outcome is not Outcome.UNKNOWN:
                return

    async def _update(self, client: Client, call: Call, **fields: object) -> Any:
        path, body = f"/checker/v1/submission/{call.sent[0].id}", {"lease": call.sent[0].token}
        return await client.send(call, "PATCH", path, body | fields)
