"""Rate limits, kept in one process's memory."""

import math
from collections.abc import Hashable

from cachetools import TLRUCache

from checkerq.clock import Clock


class RateLimiter:
    """Each key may take a burst of turns at once, and then one in every interval."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        # A key expires when it has its whole burst again. The size has no limit, because a flood
        # of other keys must not push out a key that is still being limited.
        self._free_at: TLRUCache[Hashable, float] = TLRUCache(
            math.inf, lambda key, free_at, now: free_at, clock
        )

    def delay(self, key: Hashable, interval: float, burst: int) -> float:
        """Seconds until the key's next turn."""
        wait = self._free_at.get(key, 0.0) - self._clock() - interval * (burst - 1)
        # A tiny wait is only a rounding error from adding Unix times.
        return wait if wait > interval / 100 else 0.0

    def take(self, key: Hashable, interval: float) -> None:
        self._free_at[key] = max(self._free_at.get(key, 0.0), self._clock()) + interval

    def give_back(self, key: Hashable, interval: float) -> None:
        self._free_at[key] = self._free_at.pop(key, 0.0) - interval
