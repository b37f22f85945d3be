"""The loop in which the server leases, runs and reports jobs for a grader that cannot lease."""

import asyncio
import itertools
import logging
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from checkerq import backoff
from checkerq.errors import Conflict, Error, NotFound, Throttled, Unavailable
from checkerq.model import Message

T = TypeVar("T")
log = logging.getLogger(__name__)

Report = Callable[[], Awaitable[object]]
"""Stores how a job ended. It is called again until storage answers."""

_LONGEST_PAUSE = 0.5


class LeaseLoop(ABC):
    """One grader, which runs one job at a time. A subclass speaks the grader's protocol."""

    name: str

    @property
    @abstractmethod
    def finished(self) -> bool: ...

    @abstractmethod
    async def next_job(self) -> Message | None:
        """Wait for a leased submission. None makes the loop check `finished` and ask again."""

    @abstractmethod
    async def grade(self, message: Message) -> Report | None:
        """Have the grader run the job. None leaves the lease as it is."""

    async def run(self) -> None:
        while not self.finished:
            try:
                # A conflict means that the job has ended, or has been leased to someone else.
                with suppress(Conflict, NotFound):
                    if (message := await self.next_job()) and (report := await self.grade(message)):
                        await retry(report)
            except Exception as error:
                if not isinstance(error, Error):
                    log.exception("Grading through %s failed", self.name)
                await asyncio.sleep(_LONGEST_PAUSE)


async def retry(call: Callable[[], Awaitable[T]]) -> T:
    """Call it until storage answers."""
    failures = itertools.count(1)
    while True:
        with suppress(Unavailable, Throttled):
            return await call()
        await asyncio.sleep(backoff.pause(next(failures), 0.1, _LONGEST_PAUSE))
