"""Rate limits, kept in one process's memory."""

from collections.abc import Hashable

from checkerq.clock import Clock

_PRUNE_AT = 10_000


class RateLimiter:
    """Each key may take a burst of turns at once, and then one in every interval."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._free_at: dict[Hashable, float] = {}
        self._prune_at = _PRUNE_AT

    def delay(self, key: Hashable, interval: float, burst: int) -> float:
        """Seconds until the key's next turn."""
        wait = self._free_at.get(key, 0.0) - self._clock() - interval * (burst - 1)
        # Sums of Unix times are not exact.
        return wait if wait > interval / 100 else 0.0

    def take(self, key: Hashable, interval: float) -> None:
        now = self._clock()
        self._free_at[key] = max(self._free_at.get(key, 0.0), now) + interval
        if len(self._free_at) > self._prune_at:
            self._free_at = {known: at for known, at in self._free_at.items() if at > now}
            self._prune_at = max(_PRUNE_AT, 2 * len(self._free_at))

    def give_back(self, key: Hashable, interval: float) -> None:
        if key in self._free_at:
            self._free_at[key] -= interval
