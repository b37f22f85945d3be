"""The queues of one database, by uid. `Store` documents the methods that have the same names.

A call on a queue that is missing or fenced raises `NotHere`.

Only writes apply timeouts. When a read finds a message whose timeout has passed, it has the message
rewritten first. Otherwise a write in progress could contradict the state that the read returned.
"""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

from msgspec.structs import replace

from checkerq.clock import Clock
from checkerq.errors import Unavailable
from checkerq.model import (
    OPEN,
    ClaimRequest,
    Listing,
    Message,
    Retention,
    Stats,
    Status,
    Suspensions,
    Usage,
    Volume,
)
from checkerq.storage import lifecycle, retention
from checkerq.storage.engine import attachments, batching, changelog, ordering, owners, parts
from checkerq.storage.engine.changing import CatchUpJob, ChangeJob, Queues
from checkerq.storage.engine.checkins import CheckIns
from checkerq.storage.engine.claiming import ClaimJob
from checkerq.storage.engine.connection import Connection
from checkerq.storage.engine.counting import EXACT_COUNT, Counts
from checkerq.storage.engine.entries import Entries
from checkerq.storage.engine.positions import Positions
from checkerq.storage.engine.posting import PostJob
from checkerq.storage.engine.slices import SLICE_BYTES
from checkerq.storage.engine.space import Space, require_room
from checkerq.storage.engine.tables import DROPPED, UNFENCED, Line, NotHere, QueueState, Tables
from checkerq.storage.engine.writer import open_queues
from checkerq.storage.lifecycle import Change

T = TypeVar("T")

_PURGE_CHUNK = 500
_QUEUES_PER_SWEEP = 16


class Pool:
    def __init__(self, name: str, tables: Tables, clock: Clock) -> None:
        self.db = Connection(name, tables, clock)
        self._clock, self._submit = clock, self.db.writer.submit
        self.uptime = CheckIns(self.db)
        self._counts, self._positions = Counts(clock), Positions(self.db)

    async def ping(self) -> None:
        await self.db.read(lambda tables: tables.ping())

    def require_writable(self) -> None:
        self.db.watch.require_time()
        if failure := self.db.watch.failure:
            raise Unavailable("Storage cannot be written to just now.", cause=failure)

    async def shortfalls(self) -> Mapping[str, str]:
        def read(tables: Tables) -> Mapping[str, str]:
            # A read that never reaches the database would mark a dead pool as answering.
            tables.ping()
            return tables.shortfalls()

        return await self.db.read(read)

    async def space(self) -> Space | None:
        def read(tables: Tables) -> Space | None:
            tables.ping()  # The driver may answer from memory, as in `shortfalls`.
            return tables.space()

        return await self.db.read(read)

    async def create(self, uid: int, fence: int = UNFENCED) -> None:
        queue = ordering.new_queue(uid, self._clock(), fence)
        await self.db.write(lambda tables: tables.put_queue(queue))

    async def drop(self, uid: int) -> None:
        """Clients stop seeing the queue at once. Later sweeps remove its contents."""
        await self.create(uid, DROPPED)

    async def state(self, uid: int) -> QueueState | None:
        return await self.db.read(lambda tables: tables.queues([uid]).get(uid))

    async def set_fence(self, uid: int, expected: int, fence: int) -> bool:
        return await self.db.write(lambda tables: tables.set_fence(uid, expected, fence))

    def post(self, uid: int, messages: Sequence[Message]) -> Awaitable[list[Message]]:
        return self._submit(PostJob(uid, messages))

    async def claim(self, uid: int, request: ClaimRequest) -> list[Message]:
        # A database that cannot confirm writes may still store them, as claims that nobody has.
        self.require_writable()
        asked_at = self._clock()
        try:
            return await self._submit(ClaimJob(uid, request))
        except Unavailable:
            self.db.watch.note_trouble(asked_at, self._clock() + batching.DEADLINE)
            raise

    def change(
        self, uid: int, message_id: str, change: Change, adds: int = 0
    ) -> Awaitable[Message | None]:
        def if_it_fits(message: Message, now: float) -> Message | None:
            changed = change(message, now)
            if changed is not message:
                require_room(self.db.tables.space(), adds, new_work=False)
            return changed

        checked = if_it_fits if adds > parts.INLINE_BYTES else change
        return self._submit(ChangeJob(uid, message_id, checked, adds))

    async def track(self, uid: int, expected: int | None, move: int, epoch: int) -> bool:
        """Have writers log their changes for `move`, if they now do so for `expected`."""

        def write(tables: Tables) -> bool:
            queue = tables.queues([uid])[uid]
            if queue.fence != UNFENCED or expected not in (None, queue.tracked_by):
                return False
            queue.tracked_by, queue.epoch, queue.version = move, epoch, queue.version + 1
            tables.save_queues([queue])
            return True

        with suppress(NotHere):
            return await self.db.write(write, uid)
        return False

    async def set_retention(self, uid: int, least: Retention) -> None:
        def write(tables: Tables) -> None:
            queue = tables.queues([uid])[uid]
            if queue.retention != least:
                queue.retention, queue.version = least, queue.version + 1
                tables.save_queues([queue])

        await self.db.write(write, uid)

    async def set_suspensions(self, uid: int, suspensions: Suspensions) -> None:
        def write(tables: Tables) -> None:
            queue = tables.queues([uid])[uid]
            if queue.suspensions is None or queue.suspensions.revision < suspensions.revision:
                queue.suspensions, queue.version = suspensions, queue.version + 1
                tables.save_queues([queue])

        await self.db.write(write, uid)

    async def purge(self, uid: int) -> bool:
        """Drop the queue, and remove one slice of it. Returns False once nothing is left."""
        if (state := await self.state(uid)) is None:
            return False
        if state.fence != DROPPED:
            await self.drop(uid)
        await self.db.write(lambda tables: tables.purge(uid, _PURGE_CHUNK), size=SLICE_BYTES)
        return await self.state(uid) is not None

    async def stop_tracking(self, uid: int, move: int) -> None:
        if await self.track(uid, move, 0, 0):
            with suppress(NotHere):
                await Entries(self.db, uid).erase(changelog.KIND, changelog.prefix(move))

    async def load(
        self, uid: int, messages: list[Message], names: Collection[str]
    ) -> list[Message]:
        tokens = [part.token for message in messages for part in parts.named(message, names)]
        values = await self.db.read(lambda tables: tables.parts(tokens)) if tokens else {}
        loaded = []
        for message in messages:
            if not parts.named(joined := parts.join(message, values), names):
                loaded.append(joined)
                continue
            # The message has been removed since it was read, or is now a copy in another pool.
            for current in await self.get(uid, [message.id]):
                read = partial(_parts_of, current)
                if not (whole := parts.join(current, await self.db.read(read))).parts:
                    loaded.append(parts.with_content_of(message, whole))
        return loaded

    async def get(self, uid: int, ids: Sequence[str]) -> list[Message]:
        def read(tables: Tables) -> list[Message]:
            found = tables.load({(uid, message_id) for message_id in ids}) if ids else []
            if not (queues := open_queues(tables, [uid])):
                raise NotHere
            return [retention.extended(message, queues[uid].retention) for message in found]

        found = {message.id: message for message in await self._current(await self.db.read(read))}
        return [found[message_id] for message_id in dict.fromkeys(ids) if message_id in found]

    async def list_messages(self, uid: int, listing: Listing) -> list[Message]:
        def read(tables: Tables) -> list[Message]:
            page: list[Message] = []
            after = listing.after
            while len(page) < listing.limit:
                found = owners.page(tables, uid, replace(listing, after=after))
                page += [message for message in found if message.client_id != listing.not_from]
                if len(found) < listing.limit:
                    break
                after = found[-1].sequence
                if found[-1].client_id == listing.not_from:
                    after = ordering.block_end(after)
            if any(message.outcome for message in page):
                least = tables.queues([uid])[uid].retention
                page = [retention.extended(message, least) for message in page]
            return page[: listing.limit]

        return await self._read_queue(uid, read)

    async def owned(self, uid: int, after: str, limit: int) -> list[tuple[str, Message]]:
        return await self._read_queue(uid, lambda t: t.owned(uid, after, limit), slow=True)

    async def newest_owned(self, uid: int, names: Collection[str]) -> dict[str, Message]:
        found = await self._read_queue(uid, lambda t: owners.newest(t, ((uid, n) for n in names)))
        return {owner: message for (_, owner), message in found.items()}

    async def with_idempotency_key(self, uid: int, key: str) -> Message | None:
        found = await self._read_queue(uid, lambda t: t.by_idempotency_key([(uid, key)]))
        return next((message for message in found if not message.is_reduced), None)

    async def held_by(self, uid: int, claim_id: str) -> list[Message]:
        held = await self._read_queue(uid, lambda tables: tables.by_claim(uid, claim_id))
        return sorted(held, key=lambda message: message.sequence)

    async def with_supersede_keys(self, project: str, keys: Collection[str]) -> list[Message]:
        """Includes expired messages and fenced queues. `Store` filters the result."""
        return await self.db.read(lambda t: t.by_supersede_keys(project, keys))

    async def stats(self, uid: int) -> Stats:
        def read(tables: Tables) -> Stats:
            first, posted = Listing(statuses=OPEN, limit=1), tables.queues([uid])[uid].posted
            ends = tables.page(uid, first) + tables.page(uid, replace(first, backwards=True))
            if len(ends) < 2:
                return Stats(posted=posted)
            return Stats(self._volume(tables, uid), ends[0], ends[1], posted)

        return await self._read_queue(uid, read, slow=True)

    async def count(self, uid: int, status: Status) -> int:
        def read(tables: Tables) -> int:
            return self._counts.get((uid, status), partial(tables.count, uid, status))

        return await self._read_queue(uid, read, slow=True)

    async def position(self, uid: int, message: Message) -> int:
        message = replace(message, queue_uid=uid)

        def read(tables: Tables) -> tuple[dict[str, int], list[Line]]:
            counts = {
                n: tables.count_ahead(message, n, EXACT_COUNT + 1) for n in {message.lane, ""}
            }
            return counts, tables.queues([uid])[uid].lines if max(
                counts.values()
            ) > EXACT_COUNT else []

        counts, lines = await self._read_queue(uid, read, slow=True)
        for lane, count in counts.items():
            if count > EXACT_COUNT:
                counts[lane] = max(count, await self._positions.ahead_of(message, lane, lines))
        return 1 + sum(counts.values())

    async def volume(self) -> Volume:
        """The open messages of all projects. It may be a few seconds old."""
        return await self.db.read(lambda tables: self._volume(tables, None), slow=True)

    async def usage(self, uids: Collection[int], with_bytes: bool) -> Usage:
        def read(tables: Tables) -> Usage:
            return Usage(tables.count_open(uids), tables.stored_bytes(uids) if with_bytes else 0)

        await self._read_queues(uids, lambda *_: None)
        return await self.db.read(read, slow=True)

    async def claimable(self, uids: Collection[int]) -> tuple[set[int], list[tuple[int, str]]]:
        """The queues that are open, and their lanes that hold a ready message."""

        def read(tables: Tables, queues: Queues) -> list[tuple[int, str]]:
            lanes = [(uid, lane) for uid, queue in queues.items() for lane in queue.lanes]
            return tables.with_ready(lanes) if lanes else []

        return await self._read_queues(uids, read)

    async def versions(
        self, wanted: Collection[tuple[int, str]]
    ) -> tuple[set[int], dict[str, int]]:
        """The queues that are open, and the versions found in them."""

        def read(tables: Tables, queues: Queues) -> dict[str, int]:
            return tables.versions([w for w in wanted if w[0] in queues]) if queues else {}

        return await self._read_queues({uid for uid, _ in wanted}, read)

    async def sweep(self) -> bool:
        more = await attachments.sweep(self.db)

        def look(tables: Tables) -> tuple[int | None, bool]:
            tables.upkeep()
            return tables.dropped_queue(), tables.has_unused_parts()

        dropped, unused = await self.db.read(look)
        if dropped is not None:
            await self.db.write(lambda t: t.purge(dropped, _PURGE_CHUNK), size=SLICE_BYTES)
        if unused:
            await self.db.write(lambda tables: tables.purge_parts(SLICE_BYTES), size=SLICE_BYTES)
        behind = await self.db.read(lambda t: t.queues_with_due(self._clock()), slow=True)
        chosen = random.sample(behind, min(len(behind), _QUEUES_PER_SWEEP))
        more = more or unused or len(behind) > len(chosen) or dropped is not None
        return await self._catch_up(chosen) or more

    def _volume(self, tables: Tables, uid: int | None) -> Volume:
        count = partial(tables.count, uid)
        return Volume(*(self._counts.get((uid, status), partial(count, status)) for status in OPEN))

    async def _catch_up(self, uids: Sequence[int]) -> bool:
        async def one(uid: int) -> bool:
            with suppress(NotHere):
                return await self._submit(CatchUpJob(uid))
            return False

        return any(await asyncio.gather(*map(one, uids)))

    async def _current(self, messages: list[Message]) -> list[Message]:
        now = self._clock()
        current = [message for message in messages if lifecycle.due_at(message) > now]
        due = [message for message in messages if lifecycle.due_at(message) <= now]
        # Every change first applies the timeouts, so one that does nothing is enough.
        writes = (self.change(m.queue_uid, m.id, lambda message, _: message) for m in due)
        rewritten = await asyncio.gather(*writes)
        return current + [message for message in rewritten if message is not None]

    async def _read_queues(
        self, uids: Collection[int], read: Callable[[Tables, Queues], T]
    ) -> tuple[set[int], T]:
        """Read the open queues among `uids`, after applying at most one chunk of due timeouts."""

        def attempt(tables: Tables) -> tuple[list[int], set[int], T]:
            queues = open_queues(tables, uids)
            behind = tables.queues_with_due(self._clock(), queues) if queues else []
            return behind, set(queues), read(tables, queues)

        behind, here, result = await self.db.read(attempt)
        if behind:
            await self._catch_up(behind)
            _, here, result = await self.db.read(attempt)
        return here, result

    async def _read_queue(self, uid: int, read: Callable[[Tables], T], *, slow: bool = False) -> T:
        """Run `read` on one snapshot in which nothing is due."""
        now, deadline = self._clock(), time.monotonic() + batching.DEADLINE

        def attempt(tables: Tables) -> list[T]:
            with tables.snapshot():
                if not open_queues(tables, [uid]):
                    raise NotHere
                return [] if tables.queues_with_due(now, [uid]) else [read(tables)]

        while not (result := await self.db.read(attempt, slow=slow)):
            behind = True
            while behind:
                if time.monotonic() > deadline:
                    raise Unavailable("The queue has many timeouts to apply first. Try again.")
                behind = await self._catch_up([uid])
        return result[0]


def _parts_of(message: Message, tables: Tables) -> dict[int, bytes]:
    return tables.parts([part.token for part in message.parts])
