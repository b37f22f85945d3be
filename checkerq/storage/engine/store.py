"""The storage contract over `Tables`. Writes go to the writer, and reads to threads of their own.

Only a write applies the passing of time. A read that meets a due message has it rewritten
first, so no caller sees a state that a write already under way could still contradict.
"""

import asyncio
import random
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from msgspec.structs import replace

from checkerq.clock import Clock
from checkerq.model import (
    OPEN,
    ClaimRequest,
    Listing,
    Message,
    Queue,
    QueueKey,
    Stats,
    Volume,
)
from checkerq.storage import lifecycle
from checkerq.storage.base import Change, Store
from checkerq.storage.engine import ordering
from checkerq.storage.engine.batching import DEADLINE, overdue
from checkerq.storage.engine.changing import CatchUp, Edit
from checkerq.storage.engine.claiming import Take
from checkerq.storage.engine.counting import Counts
from checkerq.storage.engine.posting import Post
from checkerq.storage.engine.tables import QueueState, Tables
from checkerq.storage.engine.writer import Call, Writer

T = TypeVar("T")

_PURGE_CHUNK = 1000
_QUEUES_PER_SWEEP = 16


class Engine(Store):
    def __init__(self, tables: Tables, clock: Clock) -> None:
        self._tables, self._clock = tables, clock
        self._writer = Writer(tables, clock)
        self._readers = ThreadPoolExecutor(4, thread_name_prefix="storage-reader")
        # Posts and claims may need a quick read, which must not wait behind a long count.
        self._counters = ThreadPoolExecutor(2, thread_name_prefix="storage-counter")
        self._counts = Counts(clock)

    async def ping(self) -> None:
        await self._read(self._tables.ping)

    async def close(self) -> None:
        await self._writer.close()
        for threads in (self._readers, self._counters):
            await asyncio.to_thread(threads.shutdown, cancel_futures=True)
        await asyncio.to_thread(self._tables.close)

    async def put_queue(self, key: QueueKey, edit: Callable[[bytes | None], bytes]) -> bool:
        def write() -> bool:
            queue = self._tables.queues([key]).get(key)
            if queue is None:
                self._tables.add_queue(ordering.new_queue(key, self._clock()), edit(None))
                return True
            queue.version += 1
            self._tables.save_queues([queue], edit(self._tables.metadata(key)))
            return False

        return await self._writer.submit(Call(write))

    async def get_queue(self, key: QueueKey) -> Queue | None:
        metadata = await self._read(partial(self._tables.metadata, key))
        return None if metadata is None else Queue(key, metadata)

    async def find_queue(self, project: str, ref: str) -> QueueKey | None:
        return await self._read(partial(self._tables.queue_by_ref, project, ref))

    async def list_queues(self, project: str, after: str, limit: int) -> list[Queue]:
        return await self._read(partial(self._tables.list_queues, project, after, limit))

    async def delete_queue(self, key: QueueKey) -> None:
        def write() -> None:
            if queue := self._tables.queues([key]).get(key):
                self._tables.drop_queue(queue)

        await self._writer.submit(Call(write))

    async def post(self, key: QueueKey, messages: Sequence[Message]) -> list[Message]:
        return await self._writer.submit(Post(key, messages))

    async def claim(self, key: QueueKey, request: ClaimRequest) -> list[Message]:
        return await self._writer.submit(Take(key, request))

    async def change(self, key: QueueKey, message_id: str, change: Change) -> Message | None:
        return await self._writer.submit(Edit(key, message_id, change))

    async def get(self, key: QueueKey, ids: Sequence[str]) -> list[Message]:
        def read() -> list[Message]:
            queue = self._tables.queues([key]).get(key)
            return self._tables.load({(queue.uid, i) for i in ids}) if queue and ids else []

        found = {message.id: message for message in await self._current(await self._read(read))}
        return [found[i] for i in dict.fromkeys(ids) if i in found]

    async def list_messages(self, key: QueueKey, listing: Listing) -> list[Message]:
        def read(queue: QueueState) -> list[Message]:
            page: list[Message] = []
            after = listing.after
            while len(page) < listing.limit:
                found = self._tables.page(queue.uid, listing.statuses, after, listing.limit)
                page += [message for message in found if message.client_id != listing.not_from]
                if len(found) < listing.limit:
                    break
                after = found[-1].sequence
                if found[-1].client_id == listing.not_from:
                    after = ordering.block_end(after)
            return page[: listing.limit]

        return await self._read_queue(key, read) or []

    async def held_by(self, key: QueueKey, claim_id: str) -> list[Message]:
        held = await self._read_queue(key, lambda q: self._tables.by_claim(q.uid, claim_id))
        return sorted(held or (), key=lambda message: message.sequence)

    async def rivals(self, project: str, supersede_key: str) -> list[Message]:
        def read() -> list[Message]:
            found = self._tables.by_supersede_key(project, supersede_key)
            queues = self._tables.queues({message.queue for message in found}) if found else {}
            uids = {queue.uid for queue in queues.values()}
            return [message for message in found if message.queue_uid in uids]

        return [m for m in await self._current(await self._read(read)) if m.outcome is None]

    async def stats(self, key: QueueKey) -> Stats:
        def read(queue: QueueState) -> Stats:
            oldest = self._tables.page(queue.uid, OPEN, 0, 1)
            if not oldest:
                return Stats()
            return Stats(self._volume(queue.uid), oldest[0], self._tables.newest(queue.uid, OPEN))

        return await self._read_queue(key, read, self._counters) or Stats()

    async def position(self, message: Message) -> int:
        def read(queue: QueueState) -> int:
            count = partial(self._tables.count_ahead, replace(message, queue_uid=queue.uid))
            lanes = {message.lane, ""}
            return sum(self._counts.get((message.id, n), partial(count, n)) for n in lanes)

        return 1 + (await self._read_queue(message.queue, read, self._counters) or 0)

    async def volume(self) -> Volume:
        return await self._read(partial(self._volume, None), self._counters)

    async def claimable(self, keys: Collection[QueueKey]) -> list[tuple[QueueKey, str]]:
        def read() -> tuple[list[QueueKey], list[tuple[QueueKey, str]]]:
            queues = {queue.uid: queue for queue in self._tables.queues(keys).values()}
            if not queues:
                return [], []
            lanes = [(uid, lane) for uid, queue in queues.items() for lane in queue.lanes]
            ready = [(queues[uid].key, lane) for uid, lane in self._tables.with_ready(lanes)]
            return self._tables.queues_with_due(self._clock(), queues), ready

        behind, ready = await self._read(read)
        if behind:
            await self._catch_up(behind)
            _, ready = await self._read(read)
        return ready

    async def versions(self, wanted: Collection[tuple[QueueKey, str]]) -> dict[str, int]:
        def read() -> tuple[list[QueueKey], dict[str, int]]:
            queues = self._tables.queues({key for key, _ in wanted})
            if not queues:
                return [], {}
            behind = self._tables.queues_with_due(self._clock(), [q.uid for q in queues.values()])
            ids = [(queues[key].uid, message_id) for key, message_id in wanted if key in queues]
            return behind, self._tables.versions(ids)

        behind, versions = await self._read(read)
        if behind:
            await self._catch_up(behind)
            _, versions = await self._read(read)
        return versions

    async def sweep(self) -> bool:
        behind = await self._read(lambda: self._tables.queues_with_due(self._clock()))
        chosen = random.sample(behind, min(len(behind), _QUEUES_PER_SWEEP))
        more = await self._catch_up(chosen) or len(behind) > len(chosen)
        return await self._writer.submit(Call(partial(self._tables.purge, _PURGE_CHUNK))) or more

    def _volume(self, uid: int | None) -> Volume:
        count = partial(self._tables.count, uid)
        return Volume(*(self._counts.get((uid, status), partial(count, status)) for status in OPEN))

    async def _catch_up(self, keys: Sequence[QueueKey]) -> bool:
        return any(await asyncio.gather(*(self._writer.submit(CatchUp(key)) for key in keys)))

    async def _current(self, messages: list[Message]) -> list[Message]:
        now = self._clock()
        current = [message for message in messages if lifecycle.due_at(message) > now]
        due = [message for message in messages if lifecycle.due_at(message) <= now]
        rewritten = await asyncio.gather(*(self.change(m.queue, m.id, _unchanged) for m in due))
        return current + [message for message in rewritten if message is not None]

    async def _read_queue(
        self,
        key: QueueKey,
        read: Callable[[QueueState], T],
        threads: ThreadPoolExecutor | None = None,
    ) -> T | None:
        """Run `read` on one snapshot in which nothing is due. None if there is no such queue."""
        now = self._clock()

        def attempt() -> tuple[bool, T | None]:
            with self._tables.snapshot():
                queue = self._tables.queues([key]).get(key)
                if queue and self._tables.queues_with_due(now, [queue.uid]):
                    return False, None
                return True, read(queue) if queue else None

        while True:
            current, result = await self._read(attempt, threads)
            if current:
                return result
            while await self._catch_up([key]):
                pass

    async def _read(self, read: Callable[[], T], threads: ThreadPoolExecutor | None = None) -> T:
        def connected() -> T:
            with self._tables.connection():
                return read()

        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(DEADLINE):
                return await loop.run_in_executor(threads or self._readers, connected)
        except TimeoutError:
            raise overdue() from None


def _unchanged(message: Message, now: float) -> Message:
    return message
