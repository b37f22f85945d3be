"""Claims across the queues that fit a pattern, taking from each in turn."""

import itertools
import time
from collections.abc import Awaitable, Callable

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
_MAX_REMEMBERED = 100_000


class RoundRobin:
    """A pattern is a `QueueKey` whose name holds *. Each process has its own rotation."""

    def __init__(
        self, store: Store, queues: Queues, claims: Claims, long_polls: LongPolls, clock: Clock
    ) -> None:
        self._store, self._claims, self._long_polls = store, claims, long_polls
        self._recent = Cache(queues.matching, clock, RELIST_AFTER, stale_in_outage=True)
        self._fresh = SharedRead(queues.matching)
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
            found = await self._store.claimable([key for key in keys if reaches(key.name)])
            busy = sorted({key for key, lane in found if serves(lane)})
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
            short = Wait(min(RELIST_AFTER, wait.deadline - time.monotonic()), wait.hangup)
            watched = [key for key in keys if reaches(key.name)] or [pattern]
            wakeup = await self._long_polls.for_work(watched, serves, short)
            keys = await self._recent.get(pattern)
            if wakeup is not None:
                taken = await take(keys)
                # It may have taken from another queue than the one that woke it.
                self._long_polls.wake_next(wakeup._replace(counted=False), took=bool(taken))
        return taken

    def _next(self, busy: list[QueueKey]) -> QueueKey:
        key = min(busy, key=lambda key: self._last_served.get(key, 0))
        self._last_served[key] = next(self._turns)
        return key


def _has_room(taken: list[Message]) -> bool:
    # The size of the next message is not known until it has been claimed.
    return sum(message.size for message in taken) < CLAIM_BYTES // 2
