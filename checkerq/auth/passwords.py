"""Checks chosen passwords: slowly the first time, and at a walking pace for whoever guesses."""

import asyncio
import hmac
import ipaddress
import secrets
from concurrent.futures import ThreadPoolExecutor

from checkerq.auth import hashing
from checkerq.clock import Clock
from checkerq.errors import Throttled
from checkerq.ratelimit import RateLimiter

REMEMBERED_FOR = 120.0
GUESS_INTERVAL = 1.0
FREE_GUESSES = 10
"""From one address at one name. An address has ten times as many over all names."""
LONGEST_PAUSE = 3.0


class Passwords:
    """Guesses count against their address and never against the account, which a stranger
    could then lock. They are delayed before they are refused, so that a real user who shares
    the guesser's address still gets in."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._limiter = clock, RateLimiter(clock)
        self._threads = ThreadPoolExecutor(2, thread_name_prefix="password")
        self._pepper = secrets.token_bytes(32)
        self._proven: dict[bytes, float] = {}
        self._checking: dict[tuple[str, bytes], asyncio.Task[bool]] = {}

    async def check(self, address: str, name: str, password: str, stored: str | None) -> bool:
        source = _network(address)
        proof = hmac.digest(self._pepper, f"{name!r}{stored}\n{password}".encode(), "sha256")
        # Many logins at once with one password are one guess.
        task = self._checking.get((source, proof))
        if task is None:
            task = asyncio.create_task(self._guess(source, name, password, stored, proof))
            self._checking[source, proof] = task
            task.add_done_callback(lambda _: self._checking.pop((source, proof)))
        return await asyncio.shield(task)

    async def _guess(
        self, source: str, name: str, password: str, stored: str | None, proof: bytes
    ) -> bool:
        limits = {(source, name[:64]): FREE_GUESSES, source: 10 * FREE_GUESSES}
        pause = max(self._limiter.delay(key, GUESS_INTERVAL, free) for key, free in limits.items())
        if pause > LONGEST_PAUSE:
            raise Throttled("Too many wrong passwords have come from this address.", pause)
        for key in limits:
            self._limiter.take(key, GUESS_INTERVAL)
        await asyncio.sleep(pause)

        if self._proven.get(proof, 0) <= self._clock():
            loop = asyncio.get_running_loop()
            if not await loop.run_in_executor(
                self._threads, hashing.password_matches, password, stored
            ):
                return False
            now = self._clock()
            self._proven = {known: until for known, until in self._proven.items() if until > now}
            self._proven[proof] = now + REMEMBERED_FOR
        for key in limits:
            self._limiter.give_back(key, GUESS_INTERVAL)
        return True


def _network(address: str) -> str:
    """One IPv6 customer has a whole /64."""
    return str(ipaddress.ip_network(f"{address}/64", strict=False)) if ":" in address else address
