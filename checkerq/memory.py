"""Limits how many bytes of large content the requests of one process hold at once.

A request reserves before it parses a large body or loads a large part, and keeps the reservation
until its reply is rendered. It never waits for the network meanwhile, because large bodies and
replies travel through temporary files. So a slow client holds up nobody.
"""

import ctypes
from contextlib import suppress
from contextvars import ContextVar
from typing import Self

from checkerq import turns
from checkerq.errors import Unavailable

FREE_BYTES = 64 << 10
"""A request may hold this much without reserving it."""
_CAPACITY, _SHARE = 16 << 20, 6 << 20
"""For the process, and for one project. Parsing and rendering need a few times these amounts."""
_M_MMAP_THRESHOLD, _LARGE_BLOCK = -3, 1 << 20

_current: ContextVar["Reservation | None"] = ContextVar("reservation", default=None)


class Budget(turns.Turns):
    def __init__(self) -> None:
        super().__init__(_CAPACITY, _SHARE)


class Reservation:
    """Inside `with`, `reserve` takes from the budget. Leaving gives it all back."""

    __slots__ = ("_budget", "_open", "_project", "_size")

    def __init__(self, budget: Budget) -> None:
        self._budget, self._project, self._size, self._open = budget, "", 0, True

    def __enter__(self) -> Self:
        _current.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        # Tasks that the request spawned still see this object, and must not use it.
        self._open = False
        self.release()

    async def grow(self, size: int) -> None:
        if not self._open:
            return
        if self._size:
            self._budget.take(self._project, size)
        else:
            self._project = turns.project.get()
            await self._budget.acquire(self._project, size)
        self._size += size
        if not self._open:
            self.release()

    def release(self) -> None:
        if self._size:
            self._budget.release(self._project, self._size)
            self._size = 0

    def fail_waiters(self, outage: Unavailable) -> None:
        """Otherwise each of the project's waiting requests would wait for storage in turn."""
        if self._size:
            self._budget.refuse(self._project, outage)


def return_freed_blocks() -> None:
    """Make the C library give large blocks back to the system as soon as they are freed.

    By default glibc keeps them for reuse, separately for each thread. A process then stays as large
    as the sum of what each of its threads has ever held.
    """
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").mallopt(_M_MMAP_THRESHOLD, _LARGE_BLOCK)


async def reserve(size: int) -> None:
    """Wait until the running request may hold this many more bytes."""
    if size > FREE_BYTES and (reservation := _current.get()) is not None:
        await reservation.grow(size)


def release() -> None:
    """The running request has dropped all that it reserved for, and may now wait for something."""
    if (reservation := _current.get()) is not None:
        reservation.release()


def detach() -> None:
    """For a task that outlives the request that spawned it."""
    _current.set(None)
