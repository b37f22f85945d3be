"""Counts that are exact while small, and cheap however large they grow."""

import threading
from collections.abc import Callable, Hashable

from checkerq.clock import Clock

EXACT_COUNT = 10_000
"""Counts above this may be a few seconds old."""
STALE_AFTER = 3.0


class Counts:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._large: dict[Hashable, tuple[float, int]] = {}
        self._lock = threading.Lock()

    def get(self, name: Hashable, count: Callable[[int | None], int]) -> int:
        """`count(limit)` counts up to `limit`, or everything given None."""
        bounded = count(EXACT_COUNT + 1)
        if bounded <= EXACT_COUNT:
            return bounded
        # One full count at a time: the callers behind it mostly want the same figure.
        with self._lock:
            now = self._clock()
            self._large = {k: v for k, v in self._large.items() if abs(now - v[0]) < STALE_AFTER}
            if name not in self._large:
                self._large[name] = (now, count(None))
            return max(bounded, self._large[name][1])
