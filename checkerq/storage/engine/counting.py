"""Counts that are exact while small, and cheap however large they grow."""

import math
import threading
from collections.abc import Callable, Hashable

from cachetools import LRUCache

from checkerq.clock import Clock

EXACT_COUNT = 10_000
"""Counts above this may be a few seconds old."""
STALE_AFTER = 3.0
_MAX_CACHED = 4096


class _Count:
    def __init__(self) -> None:
        self.value, self.counted_at, self.lock = 0, -math.inf, threading.Lock()


class Counts:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._large: LRUCache[Hashable, _Count] = LRUCache(_MAX_CACHED)
        self._lock = threading.Lock()

    def get(self, name: Hashable, count: Callable[[int | None], int]) -> int:
        """`count(limit)` counts up to `limit`, or everything given None."""
        bounded = count(EXACT_COUNT + 1)
        if bounded <= EXACT_COUNT:
            return bounded
        with self._lock:
            large = self._large.setdefault(name, _Count())
        # Callers that need the same full count wait for one of them to make it.
        with large.lock:
            if abs((now := self._clock()) - large.counted_at) >= STALE_AFTER:
                large.value, large.counted_at = count(None), now
            return max(bounded, large.value)
