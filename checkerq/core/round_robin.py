"""Claims across the queues that fit a pattern, taking from each in turn."""

import itertools
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

from cachetools import LRUCache

from checkerq.cache import Cache, SharedRead
from checkerq.clock import Clock
from checkerq.core.claims import Claims
from checkerq.core.long_polls import LongPolls, Wait
from checkerq.core.names import QueueFilter
from checkerq.core.queues import Queues
from checkerq.errors import Unavailable
from checkerq.model import CLAIM_BYTES, ClaimRequest, Message, QueueKey
from checkerq.storage import Store

RELIST_AFTER = 1.0
_UNSTAMPED_FOR = 10.0
"""How long a new queue is missed if its server dies before it rewrites the project's stamp."""
_MAX_WATCHED = 200
"""A wait on more queues than this is not given to the watcher. It looks once a second instead."""
_MAX_REMEMBERED = 100_000


class RoundRobin:
    """A pattern is a `QueueKey` whose name holds *. Each process has its own rotation."""

    def __init__(
        self, store: Store, queues: Queues, claims: Claims, long_polls: LongPolls, clock: Clock
    ) -> None:
        self._store, self._claims, self._long_polls = store, claims, long_polls
        self._queues, self._clock = queues, clock
        self._recent = Cache(self._list, clock, RELIST_AFTER, size=1000, stale_in_outage=True)
        self._fresh = SharedRead(self._list)
        self._listed: LRUCache[QueueKey, tuple[int, float, list[QueueKey]]] = LRUCache(1000)
        # Turns are kept by queue, because callers of one pattern may serve different queues.
        self._last_served: LRUCache[QueueKey, int] = LRUCache(_MAX_REMEMBERED)
        self._turns = itertools.count(1)

    async def claim(
        self,
        pattern: QueueKey,
        reaches: QueueFilter,
        count: int,
        serves: Callable[[str], bool],
        request_for: Callable[[QueueKey], Awaitable[ClaimRequest]],
        wait: Wait,
    ) -> list[Message]:
        """`request_for` builds the request that claims one message from the given queue."""

        async def take(keys: list[QueueKey]) -> list[Message]:
            found = await self._store.claimable(key for key in keys if reaches(key.name))
            busy = list(dict.fromkeys(key for key, lane in found if serves(lane)))
            busy.sort(key=lambda key: (self._last_served.get(key, 0), key.name))
            # Only the first few can be served, so the rest are not compared again for each claim.
            busy, spare = busy[:count], iter(busy[count:])
            taken: list[Message] = []
            while busy and len(taken) < count and _has_room(taken) and not wait.hung_up:
                key = self._next(busy)
                try:
                    one = await self._claims.create(
                        key, await request_for(key), Wait(0, wait.hangup)
                    )
                except Unavailable:
                    if not taken:
                        raise
                    break
                taken += one
                if not one:
                    busy.remove(key)
                    busy += itertools.islice(spare, 1)
            if wait.hung_up:
                for message in taken:
                    if message.claim:
                        await self._claims.release(message.queue, message.claim.id)
                return []
            return taken

        keys = await self._recent.get(pattern)
        taken = await take(keys)
        if not taken and (now_known := await self._fresh.get(pattern)) != keys:
            self._recent.forget(pattern)
            taken = await take(keys := now_known)
        while not taken and not wait.over and not self._long_polls.closed:
            # Wait for a short time only, so that a queue made meanwhile is noticed.
            seconds = min(RELIST_AFTER, wait.deadline - time.monotonic())
            short = Wait(seconds, wait.hangup, wait.readmit)
            many = len(keys) > _MAX_WATCHED
            watched = [] if many else [key for key in keys if reaches(key.name)]
            wakeup = await self._long_polls.for_work(watched or [pattern], serves, short)
            keys = await self._recent.get(pattern)
            if wakeup is not None:
                if not watched:
                    with suppress(Unavailable):  # The write may have been to a new queue.
                        keys = await self._fresh.get(pattern)
                taken = await take(keys)
                # It may have taken from another queue than the one that woke it.
                self._long_polls.wake_next(wakeup._replace(counted=False), took=bool(taken))
            elif many:
                taken = await take(keys)
        return taken

    async def _list(self, pattern: QueueKey) -> list[QueueKey]:
        """The queues are listed again only if the project has created one since the last time."""
        now, stamp = self._clock(), await self._store.queues_stamp(pattern.project)
        known = self._listed.get(pattern)
        if known is None or known[0] != stamp or not 0 <= now - known[1] < _UNSTAMPED_FOR:
            known = self._listed[pattern] = (stamp, now, await self._queues.matching(pattern))
        return known[2]

    def _next(self, busy: list[QueueKey]) -> QueueKey:
        key = min(busy, key=lambda key: self._last_served.get(key, 0))
        self._last_served[key] = next(self._turns)
        return key


def _has_room(taken: list[Message]) -> bool:
    # The size of the next message is not known until it has been claimed.
    return sum(message.size for message in taken) < CLAIM_BYTES // 2
