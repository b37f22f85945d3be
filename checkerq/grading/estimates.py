"""Estimates a waiting submission's position and wait, and says why if it cannot be leased."""

import asyncio
import math
from contextlib import suppress
from statistics import median

from checkerq.cache import Cache
from checkerq.core import Core
from checkerq.errors import Unavailable
from checkerq.grading.registry import CheckerRegistry
from checkerq.model import Listing, Message, QueueKey, Record, Status

_PACE_CACHED_FOR = 5.0
_SAMPLE = 10
_PATIENCE = 0.15
"""How long a status poll waits for the checker registry."""


class WaitReason(Record, frozen=True):
    reason: str
    description: str


class WaitEstimate(Record, frozen=True):
    position: int
    seconds: int | None = None
    wait_reason: WaitReason | None = None


class WaitEstimator:
    def __init__(self, core: Core, registry: CheckerRegistry) -> None:
        self._core, self._registry = core, registry
        self._pace = Cache(self._seconds_each, core.clock, _PACE_CACHED_FOR)

    async def of(self, message: Message) -> WaitEstimate | None:
        if message.status not in (Status.READY, Status.DELAYED):
            return None
        position = await self._core.store.position(message)
        if wait_reason := await self.wait_reason(message.queue, message.lane):
            return WaitEstimate(position, wait_reason=wait_reason)
        pace, pause = await self._pace.get(message.queue), message.visible_at - self._core.clock()
        if message.status is Status.DELAYED:
            wait_reason = WaitReason("delayed", f"It can be leased in {math.ceil(pause)} seconds.")
        seconds = None if pace is None else math.ceil(max(position * pace, pause))
        return WaitEstimate(position, seconds, wait_reason)

    async def wait_reason(self, key: QueueKey, lane: str) -> WaitReason | None:
        if (await self._core.projects.get(key.project)).is_closed:
            return WaitReason("suspended", "The project is suspended.")
        if await self._core.queues.paused(key):
            return WaitReason("paused", "The queue is paused.")
        reason = None
        # The registry is in the catalogue. Queues on other pools must work while that is down.
        if not self._core.store.catalogue.down:
            with suppress(Unavailable, TimeoutError):
                async with asyncio.timeout(_PATIENCE):
                    reason = await self._registry.why_unrunnable(key, lane)
        return WaitReason("no_checker", reason) if reason else None

    async def _seconds_each(self, key: QueueKey) -> float | None:
        """Seconds between results: the median recent run time, divided by the running jobs."""
        graded = Listing(statuses=(Status.SUCCEEDED, Status.FAILED), limit=_SAMPLE, backwards=True)
        latest = [m.attempts[-1] for m in await self._core.messages.page(key, graded) if m.attempts]
        if not latest:
            return None
        at_work = (await self._core.queues.stats(key)).volume.claimed
        return median(attempt.ended_at - attempt.started_at for attempt in latest) / max(1, at_work)
