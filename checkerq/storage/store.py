"""The store: it finds the pool that holds a queue, and passes each call on to that pool."""

import asyncio
import time
from collections import defaultdict
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Collection,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from contextlib import nullcontext, suppress
from functools import partial
from typing import TypeVar

from checkerq import turns
from checkerq.cache import BatchedRead, Cache, Recent
from checkerq.clock import Clock
from checkerq.errors import BadSetting, Unavailable
from checkerq.model import (
    CONTENT,
    ClaimRequest,
    Listing,
    Message,
    Queue,
    QueueKey,
    Retention,
    Stats,
    Status,
    Suspensions,
    Usage,
)
from checkerq.storage.engine import batching, outgoing, parts, survey
from checkerq.storage.engine.attachments import Attachments, attachments_lost
from checkerq.storage.engine.pool import Pool
from checkerq.storage.engine.scanning import RecordScan
from checkerq.storage.engine.slices import sliced
from checkerq.storage.engine.tables import NotHere
from checkerq.storage.health import Health
from checkerq.storage.lifecycle import Change
from checkerq.storage.pooling.directory import CreationGuard, Directory
from checkerq.storage.pooling.moving import Mover
from checkerq.storage.pooling.placement import NO_METADATA, Location
from checkerq.storage.pooling.pools import Pools
from checkerq.storage.pooling.registry import Registry
from checkerq.storage.pooling.surveys import Surveys
from checkerq.storage.pooling.topology import DEFAULT_POOL

T = TypeVar("T")

_MAX_LOCATIONS = 200_000
_POOL_TIMEOUT = 1.0
_QUEUES_PER_PAGE = 200
_RETRY_PAUSE = 0.03


class Store:
    """Queues and their messages.

    Every call sees messages with their timeouts applied (`lifecycle.as_of`), whether or not
    `sweep` has run. A write is on disk when it returns. A call that cannot reach storage
    raises `Unavailable` within 5 seconds. A missing queue reads as empty.
    """

    def __init__(self, uri: str, clock: Clock, creating: CreationGuard = nullcontext) -> None:
        """The database at `uri` holds the catalogue and the default pool. It opens on first use."""
        self.pools = pools = Pools(uri, clock)
        self.catalogue = pools.catalogue
        self.directory = Directory(pools, clock, creating)
        self.registry = Registry(pools, self.directory, clock)
        self.mover = Mover(pools, self.directory, clock)
        self.health = Health(pools, clock)
        self._surveys = Surveys(pools, self.directory)
        self._locations: Recent[QueueKey, Location] = Recent(_MAX_LOCATIONS)
        # These caches keep no values. They only let concurrent callers share one call.
        self._creating = Cache(self._create, clock, seconds=0)
        self._repairing = Cache(self.directory.repair, clock, seconds=0)
        self._superseding = BatchedRead(self._with_supersede_keys)

    @property
    def clock_lead(self) -> float:
        """How far the servers' agreed time is ahead of the calendar. It is almost always 0."""
        known = self.pools.default.db.watch.known
        return known.lead if known else 0.0

    @property
    def is_shared(self) -> bool:
        """False while this is known to be the only server process on the store."""
        known = self.pools.default.db.watch.known
        return known is None or len(known.servers) != 1

    async def ping(self) -> None:
        """Connect if need be, and check that some pool answers and can be written to."""

        async def check(pool: Pool) -> None:
            pool.require_writable()
            await pool.ping()

        async with self.pools.racing(check) as pings:
            for ping in asyncio.as_completed(pings):
                with suppress(Unavailable, BadSetting):
                    return await ping
            return await pings[0]

    async def close(self) -> None:
        """Finish the writes under way and disconnect."""
        await self.pools.close()

    async def put_queue(self, key: QueueKey, edit: Callable[[bytes | None], bytes]) -> bool:
        """Atomically set the metadata to `edit(current)`. True if that created the queue.

        The key "_flavor" in the metadata says which pools may hold the queue.
        """
        return await self.directory.put(key, edit)

    async def set_retention(self, key: QueueKey, least: Retention) -> None:
        """Keep the queue's settled messages for at least this long, including those stored."""
        await self._on(key, lambda pool, uid: pool.set_retention(uid, least), None)

    async def set_suspensions(self, key: QueueKey, suspensions: Suspensions) -> None:
        """These times will not count towards any deadline of the queue's messages."""
        await self._on(key, lambda pool, uid: pool.set_suspensions(uid, suspensions), None)

    async def get_queue(self, key: QueueKey) -> Queue | None:
        placement = await self.directory.get(key)
        return Queue(key, placement.metadata) if placement else None

    async def get_queues(self, keys: Collection[QueueKey]) -> list[Queue]:
        """Those that exist, in the order of their names."""
        found = sorted(await self.directory.get_many(keys), key=lambda placement: placement.key)
        return [Queue(placement.key, placement.metadata) for placement in found]

    async def find_queue(self, project: str, ref: str) -> QueueKey | None:
        """The project's queue with this `QueueKey.ref`."""
        return await self.directory.find(project, ref)

    async def list_queues(self, project: str, after: str, limit: int) -> list[Queue]:
        """Queues whose names follow `after`, in code point order."""
        return [Queue(p.key, p.metadata) for p in await self.directory.page(project, after, limit)]

    async def delete_queue(self, key: QueueKey) -> None:
        """Remove the queue and all its messages at once."""
        self._locations.pop(key, None)
        await self.directory.delete(key)

    async def post(self, key: QueueKey, messages: Sequence[Message]) -> list[Message]:
        """Store all of `messages` or none, creating the queue if need be.

        Messages become visible in sequence order. If a message's idempotency key is already in the
        queue, the earlier message is returned and the new one is not stored. If that happens to a
        settled first message, the whole batch is skipped and only the earlier message is returned.
        """
        return await self._on(key, lambda pool, uid: pool.post(uid, messages), [], create=True)

    async def post_attached(
        self, key: QueueKey, messages: Sequence[Message], attached: Mapping[str, int]
    ) -> list[Message]:
        """As `post`, but only if each of these message ids has that many attachments."""

        async def post(pool: Pool, uid: int) -> list[Message]:
            # Both steps use one uid, so they start again if the queue is replaced between them.
            for message_id, count in attached.items():
                await Attachments(pool.db, uid, message_id).require("", count)
            return await pool.post(uid, messages)

        if stored := await self._on(key, post, None):
            return stored
        raise attachments_lost()

    async def claim(self, key: QueueKey, request: ClaimRequest) -> list[Message]:
        """Claim ready messages in serving order. Empty only if there is none to claim."""
        return await self._on(key, lambda pool, uid: pool.claim(uid, request), [])

    async def change(
        self, key: QueueKey, message_id: str, change: Change, adds: int = 0
    ) -> Message | None:
        """Atomically apply `change`. Returns the new state; None if removed or not there.

        If the change adds large content, `adds` is its size in bytes.
        """
        return await self._on(key, lambda p, uid: p.change(uid, message_id, change, adds), None)

    async def load(
        self, messages: Sequence[Message], names: Collection[str] = CONTENT
    ) -> list[Message]:
        """The messages with the named parts read in. One that has been removed is left out.

        No other call reads parts, so no other call costs more when a message is large.
        """
        by_queue: defaultdict[QueueKey, list[Message]] = defaultdict(list)
        for message in messages:
            if parts.named(message, names):
                by_queue[message.queue].append(message)
        loaded: dict[str, Message] = {}
        for key, some in by_queue.items():
            found: list[Message] = await self._on(key, partial(_load, some, names), [])
            loaded |= {message.id: message for message in found}
        return [
            loaded.get(m.id, m) for m in messages if m.id in loaded or not parts.named(m, names)
        ]

    async def scan(self, key: QueueKey, scan: RecordScan) -> list[Message] | None:
        """The scan's next records, exactly as stored, or None at the end."""

        async def read(pool: Pool, uid: int) -> list[Message] | None:
            records = await scan.next(pool, uid)
            if records is None:
                await pool.get(uid, [])  # Raises if the queue has moved, and so looked empty.
            return records

        return await self._on(key, read, None)

    async def get(self, key: QueueKey, ids: Sequence[str]) -> list[Message]:
        """The messages that exist, including settled ones, in the order of `ids`."""
        return await self._on(key, lambda pool, uid: pool.get(uid, ids), [])

    async def list_messages(self, key: QueueKey, listing: Listing) -> list[Message]:
        """One page, in sequence order."""
        return await self._on(key, lambda pool, uid: pool.list_messages(uid, listing), [])

    async def owned(self, key: QueueKey, after: str, limit: int) -> list[tuple[str, Message]]:
        """The first messages of the owners that follow `after`, by owner and then sequence."""
        return await self._on(key, lambda pool, uid: pool.owned(uid, after, limit), [])

    async def newest_owned(self, key: QueueKey, owners: Collection[str]) -> dict[str, Message]:
        """The newest message of each of these owners that has one, by its canonical owner."""
        return await self._on(key, lambda pool, uid: pool.newest_owned(uid, owners), {})

    async def with_idempotency_key(self, key: QueueKey, idempotency_key: str) -> Message | None:
        return await self._on(key, lambda p, u: p.with_idempotency_key(u, idempotency_key), None)

    async def held_by(self, key: QueueKey, claim_id: str) -> list[Message]:
        """The messages under a live claim, in sequence order."""
        return await self._on(key, lambda pool, uid: pool.held_by(uid, claim_id), [])

    async def stats(self, key: QueueKey) -> Stats:
        """The volume and the oldest and newest message cover open messages only."""
        return await self._on(key, Pool.stats, Stats())

    async def length(self, key: QueueKey) -> int:
        """How many messages are ready."""
        return await self.count(key, Status.READY)

    async def count(self, key: QueueKey, status: Status) -> int:
        return await self._on(key, lambda pool, uid: pool.count(uid, status), 0)

    async def position(self, message: Message) -> int:
        """1 plus the ready messages ahead of it, in its own lane and in the lane ""."""
        return await self._on(message.queue, lambda pool, uid: pool.position(uid, message), 1)

    async def with_supersede_key(
        self, project: str, supersede_key: str, of: str = ""
    ) -> list[Message]:
        """The open messages with this supersede key, in any queue of the project.

        The list is empty if the message with the id `of` is the only one.
        """
        batch = await self._superseding.get(project, supersede_key)
        found = [message for message in batch if message.supersede_key == supersede_key]
        if all(message.id == of for message in found):
            return []
        # Each is read again through its queue, to skip a move's copies and deleted queues.
        current: list[Message] = []
        for message in found:
            with suppress(Unavailable):
                current += await self.get(message.queue, [message.id])
        return [message for message in current if message.outcome is None]

    async def due_deliveries(self, room: Callable[[str, str], int]) -> list[Message]:
        """Messages with a delivery due: up to `room(project, place)` for each, from each pool."""
        return await self._from_all(lambda pool: outgoing.due(pool.db, room))

    async def undelivered(self, project: str, failed: bool, limit: int) -> list[Message]:
        """Messages whose deliveries are pending, or have failed for good."""
        answers = await self.pools.gather(
            self.pools.open,
            lambda _, pool: outgoing.undelivered(pool.db, project, failed, limit),
            batching.DEADLINE,
        )
        # A partial list would be taken for the whole, unless the silent pools hold none of it.
        silent = {DEFAULT_POOL, *self.pools.last_seen.specs} - answers.keys()
        if silent and (DEFAULT_POOL in silent or silent & await self.directory.pools_of(project)):
            raise Unavailable("A pool that holds some of the project's queues did not answer.")
        return list({m.id: m for found in answers.values() for m in found}.values())[:limit]

    async def projects_with_deliveries(self) -> set[str]:
        """Those with a pending or failed delivery, in the pools that answer."""
        answers = await self.pools.gather(
            self.pools.open, lambda _, pool: outgoing.projects(pool.db), _POOL_TIMEOUT
        )
        return set().union(*answers.values())

    async def attached(
        self,
        key: QueueKey,
        message_id: str,
        use: Callable[[Attachments], Awaitable[T]],
        *,
        create: bool = False,
    ) -> T | None:
        """Call `use` with the message's attachments. Returns None if there is no such queue."""

        def call(pool: Pool, uid: int) -> Awaitable[T | None]:
            return use(Attachments(pool.db, uid, message_id))

        return await self._on(key, call, None, create=create)

    def queue_names(
        self, project: str, prefix: str = "", after: str = ""
    ) -> AsyncIterator[list[str]]:
        """The names that start with `prefix` and follow `prefix + after`, in order.

        They come in lists whose queues' metadata fits in one slice.
        """
        return self.directory.names(project, prefix, after)

    async def queues_stamp(self, project: str) -> int:
        """A number that changes just after the project has created a queue."""
        return await self.directory.creations.read(project)

    async def count_queues(self, project: str) -> int:
        return await self.directory.count(project)

    async def usage(self, project: str, with_bytes: bool) -> Usage:
        """What the project stores in the pools that answer. It is a full scan, so call rarely."""
        return await self._surveys.usage(project, with_bytes)

    async def workload(self, project: str) -> survey.Workload:
        """The project's open messages. It raises `Unavailable` unless all its pools answer."""
        return await self._surveys.workload(project)

    async def claimable(self, keys: Iterable[QueueKey]) -> list[tuple[QueueKey, str]]:
        """The (queue, lane) pairs among `keys` that hold a ready message."""
        return [pair for some in _slices(keys) for pair in await self._claimable(some)]

    async def _claimable(self, keys: Collection[QueueKey]) -> list[tuple[QueueKey, str]]:
        by_pool = await self._by_pool(keys)
        answers = await self.pools.gather(
            by_pool, lambda name, pool: pool.claimable(by_pool[name]), _POOL_TIMEOUT
        )
        self._forget_absent(by_pool, {name: here for name, (here, _) in answers.items()})
        return [(by_pool[n][uid], lane) for n, (_, lanes) in answers.items() for uid, lane in lanes]

    async def versions(self, wanted: Collection[tuple[QueueKey, str]]) -> dict[str, int]:
        """The version of each (queue, message id) that exists, by id. It reads no bodies."""
        return {i: v for some in _slices(wanted) for i, v in (await self._versions(some)).items()}

    async def _versions(self, wanted: Collection[tuple[QueueKey, str]]) -> dict[str, int]:
        by_pool = await self._by_pool({key for key, _ in wanted})

        def ask(name: str, pool: Pool) -> Awaitable[tuple[set[int], dict[str, int]]]:
            uids = {key: uid for uid, key in by_pool[name].items()}
            return pool.versions([(uids[key], i) for key, i in wanted if key in uids])

        answers = await self.pools.gather(by_pool, ask, _POOL_TIMEOUT)
        self._forget_absent(by_pool, {name: here for name, (here, _) in answers.items()})
        return {i: version for _, found in answers.values() for i, version in found.items()}

    async def sweep(self) -> bool:
        """Do a limited amount of the expiry and clean-up that is due. True if more is waiting."""
        pools, limit = self.pools.open, 2 * batching.DEADLINE
        return any((await self.pools.gather(pools, lambda _, p: p.sweep(), limit)).values())

    async def _on(
        self,
        key: QueueKey,
        call: Callable[[Pool, int], Awaitable[T]],
        if_missing: T,
        *,
        create: bool = False,
    ) -> T:
        turns.project.set(key.project)
        location = self._locations.get(key)
        pool = location and self.pools.open.get(location.pool)
        # A pool that is down cannot report that the queue has moved, so the catalogue is asked.
        if location and pool and not pool.db.down:
            try:
                return await call(pool, location.uid)
            except NotHere:
                self._locations.pop(key, None)

        deadline = time.monotonic() + batching.DEADLINE
        while time.monotonic() < deadline:
            placement = await self.directory.get(key)
            if placement is None and not create:
                return if_missing
            location = placement.spot if placement else await self._creating.get(key)
            if location is not None:
                self._locations[key] = location
                with suppress(NotHere):
                    return await call(await self.pools.pool(location.pool), location.uid)
                self._locations.pop(key, None)
                await self._repairing.get(key)
                await asyncio.sleep(_RETRY_PAUSE)
        raise Unavailable("The queue is paused while it moves to another pool.")

    async def _from_all(self, read: Callable[[Pool], Awaitable[list[Message]]]) -> list[Message]:
        """Read every pool, without duplicates. Pools may share a database or hold a move's copy."""
        pools = self.pools.open
        answers = await self.pools.gather(pools, lambda _, pool: read(pool), _POOL_TIMEOUT)
        return list({m.id: m for messages in answers.values() for m in messages}.values())

    async def _with_supersede_keys(self, project: str, keys: Collection[str]) -> list[Message]:
        return await self._from_all(lambda pool: pool.with_supersede_keys(project, keys))

    async def _create(self, key: QueueKey) -> Location | None:
        placement, _ = await self.directory.create(key, NO_METADATA)
        return placement.spot if placement else None

    async def _by_pool(self, keys: Collection[QueueKey]) -> dict[str, dict[int, QueueKey]]:
        unknown = [key for key in keys if key not in self._locations]
        if unknown and not self.pools.default.db.down:
            for placement in await self.directory.get_many(unknown):
                self._locations[placement.key] = placement.spot
        by_pool: defaultdict[str, dict[int, QueueKey]] = defaultdict(dict)
        for key in keys:
            if location := self._locations.get(key):
                by_pool[location.pool][location.uid] = key
        return by_pool

    def _forget_absent(
        self, by_pool: dict[str, dict[int, QueueKey]], here: dict[str, set[int]]
    ) -> None:
        for name, keys in by_pool.items():
            for uid in keys.keys() - here.get(name, ()):
                self._locations.pop(keys[uid], None)


def _slices(items: Iterable[T]) -> Iterator[list[T]]:
    return sliced(items, lambda _: 1, _QUEUES_PER_PAGE)


def _load(
    messages: list[Message], names: Collection[str], pool: Pool, uid: int
) -> Awaitable[list[Message]]:
    return pool.load(uid, messages, names)
