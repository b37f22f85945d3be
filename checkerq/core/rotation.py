"""Claims across the queues that fit a pattern, taking from each in turn."""

import time
from bisect import bisect_right
from collections.abc import Awaitable, Callable

from checkerq.cache import Cache, Fresh
from checkerq.clock import Clock
from checkerq.core.claims import Claims
from checkerq.core.names import Reach
from checkerq.core.queues import Queues
from checkerq.core.waiting import Wait, Waiting
from checkerq.errors import Unavailable
from checkerq.model import ClaimRequest, Message, QueueKey
from checkerq.storage import Store

RELIST_AFTER = 1.0
_MAX_CURSORS = 10_000


class Rotation:
    """A pattern is a `QueueKey` whose name holds *. Each process keeps its own turn."""

    def __init__(
        self, store: Store, queues: Queues, claims: Claims, waiting: Waiting, clock: Clock
    ) -> None:
        self._store, self._claims, self._waiting = store, claims, waiting
        self._recent = Cache(queues.matching, clock, RELIST_AFTER, stale_in_outage=True)
        self._fresh = Fresh(queues.matching)
        self._last_served: dict[QueueKey, str] = {}

    async def claim(
        self,
        pattern: QueueKey,
        reaches: Reach,
        count: int,
        serves: Callable[[str], bool],
        request_for: Callable[[QueueKey], Awaitable[ClaimRequest]],
        wait: Wait,
    ) -> list[Message]:
        """`request_for` gives the terms of a claim on one message."""

        async def take(keys: list[QueueKey]) -> list[Message]:
            found = await self._store.claimable([key for key in keys if reaches(key.name)])
            busy = sorted({key.name for key, lane in found if serves(lane)})
            taken: list[Message] = []
            while busy and len(taken) < count and not wait.hung_up:
                key = self._next(pattern, busy)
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
                    busy.remove(key.name)
            return taken

        keys = await self._recent.get(pattern)
        taken = await take(keys)
        if not taken and (now_known := await self._fresh.get(pattern)) != keys:
            self._recent.forget(pattern)
            taken = await take(keys := now_known)
        while not taken and not wait.over and not self._waiting.closed:
            # In short spells, so that a queue made meanwhile is not missed.
            spell = Wait(min(RELIST_AFTER, wait.deadline - time.monotonic()), wait.hangup)
            watched = [key for key in keys if reaches(key.name)] or [pattern]
            call = await self._waiting.for_work(watched, serves, spell)
            keys = await self._recent.get(pattern)
            if call is not None:
                taken = await take(keys)
                # It may have taken from another queue than the one that woke it.
                self._waiting.answered(call._replace(counted=False), took=bool(taken))
        return taken

    def _next(self, pattern: QueueKey, busy: list[str]) -> QueueKey:
        if len(self._last_served) > _MAX_CURSORS:
            self._last_served.clear()
        name = busy[bisect_right(busy, self._last_served.get(pattern, "")) % len(busy)]
        self._last_served[pattern] = name
        return QueueKey(pattern.project, name)
