"""Keeps callers with bad tokens from flooding the identity service through this server."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

from cachetools import LRUCache, TTLCache

from checkerq.auth.passwords import network_of
from checkerq.clock import Clock
from checkerq.errors import Throttled, Unauthenticated
from checkerq.ratelimit import RateLimiter

FREE_FAILURES = 30
FAILURE_INTERVAL = 1.0
REMEMBERED_FOR = 10.0
_MAX_REMEMBERED = 50_000


class BadTokens:
    """Failures count against the caller's address. A token that was valid when it was last
    checked is never held back, so that a user who shares the address can go on working."""

    def __init__(self, clock: Clock) -> None:
        self._limiter = RateLimiter(clock)
        self._were_valid: LRUCache[bytes, bool] = LRUCache(_MAX_REMEMBERED)
        self._refused: TTLCache[bytes, str] = TTLCache(_MAX_REMEMBERED, REMEMBERED_FOR, clock)

    @contextmanager
    def checking(self, token: str, method: str, path: str, address: str) -> Iterator[None]:
        """Surrounds one call to the identity service, and refuses it if it is not worth making."""
        # A token with access rules may be bad for one request and good for another.
        whole, use = _digest(token), _digest(f"{method} {path} {token}")
        source = network_of(address)
        if why := self._refused.get(use):
            raise Unauthenticated(why)
        pause = self._limiter.delay(source, FAILURE_INTERVAL, FREE_FAILURES)
        if pause and whole not in self._were_valid:
            raise Throttled("Too many bad tokens have come from this address.", pause)
        try:
            yield
        except Unauthenticated as refusal:
            self._limiter.take(source, FAILURE_INTERVAL)
            self._were_valid.pop(whole, None)
            self._refused[use] = str(refusal)
            raise
        self._were_valid[whole] = True


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.encode()).digest()
