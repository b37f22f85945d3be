"""A small cache for what must not be fetched on every request."""

import asyncio
from collections.abc import Callable, Coroutine, Hashable
from functools import partial
from typing import Any, Generic, TypeVar

from checkerq.clock import Clock

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class Cache(Generic[K, V]):
    """Callers that miss together share one fetch. Failures are not kept."""

    def __init__(
        self,
        fetch: Callable[[K], Coroutine[Any, Any, V]],
        clock: Clock,
        seconds: float,
        size: int = 20_000,
    ) -> None:
        self._fetch, self._clock, self._seconds, self._size = fetch, clock, seconds, size
        self._entries: dict[K, tuple[float, asyncio.Task[V]]] = {}

    async def get(self, key: K) -> V:
        now = self._clock()
        entry = self._entries.get(key)
        if entry is None or (entry[1].done() and not 0 <= now - entry[0] < self._seconds):
            if len(self._entries) >= self._size:
                self._entries.clear()
            entry = self._entries[key] = (now, asyncio.create_task(self._fetch(key)))
            entry[1].add_done_callback(partial(self._drop_failure, key))
        task = entry[1]
        return task.result() if task.done() else await asyncio.shield(task)

    def forget(self, key: K) -> None:
        self._entries.pop(key, None)

    def _drop_failure(self, key: K, task: asyncio.Task[V]) -> None:
        if task.cancelled() or task.exception() is not None:
            self.forget(key)
