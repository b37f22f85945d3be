"""Ways to save fetches: keep their values, or let callers share them."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Callable, Coroutine, Hashable
from contextvars import ContextVar
from functools import partial
from typing import Any, Generic, TypeVar

from checkerq.clock import Clock
from checkerq.errors import Unavailable

K = TypeVar("K", bound=Hashable)
N = TypeVar("N", bound=Hashable)
V = TypeVar("V")

_SLOW_FETCH_SECONDS = 0.25
_impatient_until: ContextVar[float] = ContextVar("impatient_until", default=0.0)
"""A request asks several caches that have one source. Once that is slow, it waits for no other."""


class Recent(OrderedDict[K, V]):
    """Keeps the `size` values that were last set. Unlike in an LRU cache, a read costs no more
    than a dictionary's, which matters for what every request reads."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size

    def __setitem__(self, key: K, value: V) -> None:
        super().__setitem__(key, value)
        self.move_to_end(key)
        if len(self) > self._size:
            self.popitem(last=False)


class Cache(Generic[K, V]):
    """Callers that miss the cache at the same time share one fetch. Failures are not cached.

    With `stale_in_outage`, the old value is returned while its source is slow or unavailable.
    """

    def __init__(
        self,
        fetch: Callable[[K], Coroutine[Any, Any, V]],
        clock: Clock,
        seconds: float,
        *,
        size: int = 50_000,
        stale_in_outage: bool = False,
    ) -> None:
        self._fetch, self._clock, self._seconds = fetch, clock, seconds
        self._stale_in_outage = stale_in_outage
        self._values: Recent[K, tuple[float, V]] = Recent(size)
        self._fetching: dict[K, asyncio.Task[V]] = {}

    async def get(self, key: K) -> V:
        now, old = self._clock(), self._values.get(key)
        if old is not None and 0 <= now - old[0] < self._seconds:
            return old[1]
        task = self._fetching.get(key)
        if task is None:
            task = self._fetching[key] = asyncio.create_task(self._fetch(key))
            task.add_done_callback(partial(self._fetched, key, now))
        if old is not None and self._stale_in_outage:
            if time.monotonic() >= _impatient_until.get():
                await asyncio.wait([task], timeout=_SLOW_FETCH_SECONDS)
                if not task.done():
                    _impatient_until.set(time.monotonic() + _SLOW_FETCH_SECONDS)
            if not task.done() or isinstance(task.exception(), Unavailable):
                if self._values.get(key) is old:
                    self._values[key] = (now, old[1])
                return old[1]
        return await asyncio.shield(task)

    def forget(self, key: K) -> None:
        self._values.pop(key, None)
        self._fetching.pop(key, None)

    def _fetched(self, key: K, asked_at: float, task: asyncio.Task[V]) -> None:
        failed = task.cancelled() or task.exception() is not None
        if self._fetching.get(key) is task:
            del self._fetching[key]
            if not failed and self._seconds:
                self._values[key] = (asked_at, task.result())


class SharedRead(Generic[K, V]):
    """Callers share fetches, but nothing is cached: each gets a fetch that began after it asked."""

    def __init__(self, fetch: Callable[[K], Coroutine[Any, Any, V]]) -> None:
        self._fetch = fetch
        self._running: dict[K, asyncio.Task[V]] = {}

    async def get(self, key: K) -> V:
        if (earlier := self._running.get(key)) is not None:
            await asyncio.wait([earlier])
            if isinstance(error := earlier.exception(), Unavailable):
                raise error  # A second fetch would make the caller wait twice as long.
        if key not in self._running:
            self._running[key] = asyncio.create_task(self._run(key))
        return await asyncio.shield(self._running[key])

    async def _run(self, key: K) -> V:
        try:
            return await self._fetch(key)
        finally:
            del self._running[key]


class BatchedRead(Generic[K, N, V]):
    """Callers that ask about one key in the same pass of the event loop share a fetch.

    The fetch is given all the names that they asked for, and each of them gets its whole result.
    """

    def __init__(self, fetch: Callable[[K, set[N]], Coroutine[Any, Any, V]]) -> None:
        self._fetch = fetch
        self._open: dict[K, tuple[set[N], asyncio.Task[V]]] = {}

    async def get(self, key: K, name: N) -> V:
        if key not in self._open:
            self._open[key] = (set(), asyncio.create_task(self._run(key)))
        names, task = self._open[key]
        names.add(name)
        return await asyncio.shield(task)

    async def _run(self, key: K) -> V:
        names, _ = self._open.pop(key)
        return await self._fetch(key, names)
