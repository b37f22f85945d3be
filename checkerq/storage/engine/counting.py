"""Counts that are exact while small, and cheap however large they grow."""

import threading
from collections.abc import Callable, Hashable

from cachetools import LRUCache

from checkerq.clock import Clock

EXACT_COUNT = 10_000
"""Counts above this may be a few seconds old."""
STALE_AFTER = 3.0
_MAX_CACHED = 4096


class Counts:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._large: LRUCache[Hashable, tuple[float, int]] = LRUCache(_MAX_CACHED)
        self._lock = threading.Lock()

    def get(self, name: Hashable, count: Callable[[int | None], int]) -> int:
        """`count(limit)` counts up to `limit`, or everything given None."""
        bounded = count(EXACT_COUNT + 1)
        if bounded <= EXACT_COUNT:
            return bounded
        # Only one full count runs at a time, because waiting callers usually need the same one.
        with self._lock:
            now = self._clock()
            # A TTLCache would keep an old count for too long if the clock were set back.
            if name not in self._large or abs(now - self._large[name][0]) >= STALE_AFTER:
                self._large[name] = (now, count(None))
            return max(bounded, self._large[name][1])
