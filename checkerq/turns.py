"""Shares something scarce among projects, such as threads or memory, so that each gets a turn."""

import asyncio
from collections import deque
from contextvars import ContextVar

project: ContextVar[str] = ContextVar("project", default="")
"""The project that the running task works for. The server's own work has the name ""."""


class Turns:
    """A semaphore of which no project may hold more than `share`. Waiting projects take turns.

    An amount that is larger than the share is granted when its project holds nothing else.
    """

    def __init__(self, capacity: int, share: int) -> None:
        self._free, self._share = capacity, share
        self._held: dict[str, int] = {}
        self._waiting: dict[str, deque[tuple[int, asyncio.Future[None]]]] = {}

    async def acquire(self, name: str, amount: int = 1) -> None:
        if name not in self._waiting and self._fits(name, amount):
            self.take(name, amount)
            return
        granted: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(name, deque()).append((amount, granted))
        try:
            await granted
        except asyncio.CancelledError:
            if granted.cancelled():
                self._grant()
            elif granted.exception() is None:
                self.release(name, amount)
            raise

    def take(self, name: str, amount: int) -> None:
        """Take it without waiting. A holder that waited for more could wait for itself."""
        self._free -= amount
        self._held[name] = self._held.get(name, 0) + amount

    def release(self, name: str, amount: int = 1) -> None:
        self._free += amount
        self._held[name] -= amount
        if not self._held[name]:
            del self._held[name]
        if self._waiting:
            self._grant()

    def refuse(self, name: str, error: Exception) -> None:
        """Make the project's waiters raise `error`."""
        for _, waiter in self._waiting.pop(name, ()):
            if not waiter.done():
                waiter.set_exception(error)

    def _fits(self, name: str, amount: int) -> bool:
        amount = min(amount, self._share)
        return amount <= self._free and self._held.get(name, 0) + amount <= self._share

    def _grant(self) -> None:
        while any([self._grant_one(name) for name in list(self._waiting)]):  # noqa: C419
            pass

    def _grant_one(self, name: str) -> bool:
        amount, waiter = self._waiting[name][0]
        if not waiter.done():
            if not self._fits(name, amount):
                return False
            self.take(name, amount)
            waiter.set_result(None)
        # The project goes to the back of the line.
        rest = self._waiting.pop(name)
        rest.popleft()
        if rest:
            self._waiting[name] = rest
        return True
