"""Checks passwords. A correct one is remembered for a while, and guesses are rate-limited."""

import asyncio
import hmac
import ipaddress
import math
import secrets

from cachetools import TTLCache

from checkerq.auth import hashing
from checkerq.clock import Clock
from checkerq.errors import Throttled
from checkerq.ratelimit import RateLimiter
from checkerq.threads import Threads

REMEMBERED_FOR = 120.0
GUESS_INTERVAL = 1.0
FREE_GUESSES = 10
"""Guesses that an address may make at one name without delay. Over all names, it is tenfold."""
LONGEST_PAUSE = 3.0


class Passwords:
    """Guesses count against the caller's address and not the account, so that a stranger cannot
    lock an account. They are delayed before they are refused, so that a real user who shares
    the guesser's address can still log in."""

    def __init__(self, clock: Clock) -> None:
        self._limiter = RateLimiter(clock)
        self._threads = Threads("password", 2, 1)
        self._pepper = secrets.token_bytes(32)
        self._verified: TTLCache[bytes, bool] = TTLCache(math.inf, REMEMBERED_FOR, clock)
        self._checking: dict[tuple[str, bytes], asyncio.Task[bool]] = {}

    async def check(self, address: str, name: str, password: str, stored: str | None) -> bool:
        source = network_of(address)
        digest = hmac.digest(self._pepper, f"{name!r}{stored}\n{password}".encode(), "sha256")
        # Simultaneous logins with the same password count as one guess.
        task = self._checking.get((source, digest))
        if task is None:
            task = asyncio.create_task(self._guess(source, name, password, stored, digest))
            self._checking[source, digest] = task
            task.add_done_callback(lambda _: self._checking.pop((source, digest)))
        return await asyncio.shield(task)

    async def _guess(
        self, source: str, name: str, password: str, stored: str | None, digest: bytes
    ) -> bool:
        limits = {(source, name[:64]): FREE_GUESSES, source: 10 * FREE_GUESSES}
        pause = max(self._limiter.delay(key, GUESS_INTERVAL, free) for key, free in limits.items())
        if pause > LONGEST_PAUSE:
            raise Throttled("Too many wrong passwords have come from this address.", pause)
        for key in limits:
            self._limiter.take(key, GUESS_INTERVAL)
        await asyncio.sleep(pause)

        if digest not in self._verified:
            if not await self._threads.run(
                hashing.password_matches, password, stored, caller=source
            ):
                return False
            self._verified[digest] = True
        for key in limits:
            self._limiter.give_back(key, GUESS_INTERVAL)
        return True


def network_of(address: str) -> str:
    """An IPv6 customer is given a whole /64 network, so that counts as one address."""
    return str(ipaddress.ip_network(f"{address}/64", strict=False)) if ":" in address else address
