"""How much each project stores. It is measured now and then, and new writes are added in between.

A counter in storage would slow every write. The drawback of measuring is that several processes
together can overshoot a quota by what they accept between two measurements.
"""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from checkerq.clock import Clock
from checkerq.errors import Unavailable
from checkerq.model import Usage
from checkerq.storage import Store

MEASURED_EVERY = 2.0
_QUICK = 0.1
_REST = 10
"""A measurement that was not quick is not repeated for this many times as long as it took."""
_LONGEST_WAIT = 1.0


class UsageMeter:
    """One project's usage."""

    def __init__(self, store: Store, project: str, clock: Clock) -> None:
        self._store, self._project, self._clock = store, project, clock
        self._measured = self._added = self._under_way = Usage()
        self._measured_at = self._rest_until = 0.0
        self._measuring: asyncio.Task[None] | None = None

    @property
    def estimate(self) -> Usage:
        """It may be too high, because it ignores deletions since the last measurement."""
        return self._measured + self._added + self._under_way

    @property
    def stale(self) -> bool:
        return not 0 <= self._clock() - self._measured_at < MEASURED_EVERY

    async def measure(self, with_bytes: bool) -> None:
        """Start a measurement, and wait for it unless the previous one was slow."""
        if self._measuring is None and time.monotonic() >= self._rest_until:
            self._measuring = asyncio.create_task(self._measure(with_bytes))
        if self._measuring is not None and not self._rest_until:
            await asyncio.wait([self._measuring], timeout=_LONGEST_WAIT)

    @contextmanager
    def adding(self, more: Usage) -> Iterator[None]:
        self._under_way += more
        try:
            yield
        finally:
            self._under_way -= more
            self._added += more

    async def _measure(self, with_bytes: bool) -> None:
        started, counted = time.monotonic(), self._added
        try:
            with suppress(Unavailable):
                self._measured = await self._store.usage(self._project, with_bytes)
                self._added -= counted
        finally:
            took = time.monotonic() - started
            self._rest_until = 0.0 if took < _QUICK else time.monotonic() + _REST * took
            self._measured_at, self._measuring = self._clock(), None
