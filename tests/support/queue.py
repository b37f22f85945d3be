from checkerq.core import ids
from checkerq.model import (
    OPEN,
    ClaimRequest,
    Listing,
    Message,
    Outcome,
    QueueKey,
    Status,
)
from checkerq.storage import lifecycle


class TestQueue:
    """One queue of a store, with short ways to say what tests keep saying."""

    __test__ = False

    def __init__(self, store, clock, name="jobs", project="course"):
        self.store, self.clock, self.key = store, clock, QueueKey(project, name)

    def draft(self, body=b"0", ttl=3600, **fields):
        now = self.clock()
        return Message(
            id=ids.message_id(self.key, now),
            queue=self.key,
            body=body if isinstance(body, bytes) else str(body).encode(),
            created_at=now,
            expires_at=now + ttl,
            **fields,
        )

    async def post(self, *bodies, **fields):
        return await self.store.post(self.key, [self.draft(body, **fields) for body in bodies])

    async def post_one(self, body="one", **fields):
        return (await self.post(body, **fields))[0]

    async def fill(self, count, **fields):
        for start in range(0, count, 500):
            await self.post(*range(start, min(count, start + 500)), **fields)

    async def claim(self, limit=1, ttl=60, grace=60, **fields):
        request = ClaimRequest(
            id=ids.claim_id(self.key), limit=limit, ttl=ttl, grace=grace, **fields
        )
        return await self.store.claim(self.key, request)

    async def page(self, *statuses, limit=100, **fields):
        listing = Listing(statuses=statuses or OPEN, limit=limit, **fields)
        return await self.store.list_messages(self.key, listing)

    async def get(self, message):
        return next(iter(await self.store.get(self.key, [message.id])), None)

    async def change(self, message, change):
        return await self.store.change(self.key, message.id, change)

    async def remove(self, message):
        await self.change(message, lambda *_: None)

    async def succeed(self, message, result=b"{}"):
        return await self.change(
            message, lambda m, now: lifecycle.settle(m, Status.SUCCEEDED, Outcome(now, result))
        )

    async def volume(self):
        return (await self.store.stats(self.key)).volume


def bodies(messages):
    return [message.body.decode() for message in messages]
