"""Runs waiting jobs as one group in a thread. A lone job does not wait for a timer."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Generic, TypeVar

from checkerq import turns
from checkerq.errors import Unavailable
from checkerq.storage.engine import right_of_way
from checkerq.storage.engine.tables import NotHere

T = TypeVar("T")

DEADLINE = 4.0
"""Seconds that a caller waits for storage. Clients are promised an answer within five."""
GROUP_BYTES = 2 << 20
"""A group takes no more jobs once their weights reach this."""
MIN_WEIGHT = GROUP_BYTES // 256
_HEAVY = 64 << 10
_WATCH_INTERVAL = 0.25
_QUIET_PASSES = 4
"""The event loop takes a pass each to render replies, send them, read requests and handle those."""
_GATHER_SECONDS = 0.02
"""On a server that is never quiet, a group starts after this long."""


def overdue() -> Unavailable:
    return Unavailable("Storage did not answer in time.")


def closed() -> Unavailable:
    return Unavailable("The connection to storage has been closed.")


class Job(Generic[T]):
    """One request. The thread gives it a result, or leaves it undecided for the next group."""

    __slots__ = ("deadline", "decided", "error", "future", "project", "uid", "value", "weight")

    uid: int | None
    """The job runs only if this queue is open."""
    weight: int
    """About how many bytes it reads or writes. It is at least MIN_WEIGHT."""
    project: str
    future: asyncio.Future[T]
    deadline: float
    decided: bool
    value: T
    error: Exception | None

    def succeed(self, value: T) -> None:
        self.decided, self.value, self.error = True, value, None

    def fail(self, error: Exception) -> None:
        self.decided, self.error = True, error

    def reject(self) -> None:
        """Called instead of running the job when its queue is not open."""
        self.fail(NotHere())


def next_group(waiting: list[Job[Any]]) -> tuple[list[Job[Any]], list[Job[Any]]]:
    """Split the jobs into those that run now and the rest. Projects get equal shares of bytes."""
    if sum(job.weight for job in waiting) <= GROUP_BYTES:
        return waiting, []
    ahead, turn = Counter[str](), {}
    for job in waiting:
        turn[job] = (ahead[job.project], job.weight > _HEAVY)
        ahead[job.project] += job.weight
    chosen, total = set(), 0
    for job in sorted(waiting, key=turn.__getitem__):
        if total >= GROUP_BYTES:
            break
        chosen.add(job)
        total += job.weight
    return [j for j in waiting if j in chosen], [j for j in waiting if j not in chosen]


class Batcher:
    def __init__(self, run: Callable[[list[Job[Any]]], None], *, local: bool = False) -> None:
        """A `local` database does its work in this process, and mostly without waiting."""
        self._run, self._head_start = run, right_of_way.FOR_WRITES if local else 0
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="storage-writer")
        self._waiting: list[Job[Any]] = []
        self._running: list[Job[Any]] = []
        self._task: asyncio.Task[None] | None = None
        self._closed = False

    def submit(self, job: Job[T]) -> asyncio.Future[T]:
        loop = asyncio.get_running_loop()
        job.future, job.decided = loop.create_future(), False
        if self._closed:
            job.future.set_exception(closed())
            return job.future
        job.deadline, job.project = time.monotonic() + DEADLINE, turns.project.get()
        self._waiting.append(job)
        if self._task is None:
            self._task = loop.create_task(self._drain())
        return job.future

    async def close(self) -> None:
        self._closed = True
        if self._task is not None:
            await self._task
        self._thread.shutdown()

    async def _drain(self) -> None:
        loop = asyncio.get_running_loop()
        self._watchdog = loop.call_later(_WATCH_INTERVAL, self._fail_overdue)
        try:
            while waiting := await self._gathered():
                self._running, self._waiting = next_group(waiting)
                group = partial(self._run, self._running)
                await asyncio.wrap_future(
                    right_of_way.submit(self._thread, group, self._head_start)
                )
                self._waiting[:0] = [job for job in self._running if not job.decided]
                for job in self._running:
                    if job.decided and not job.future.done():
                        if job.error is None:
                            job.future.set_result(job.value)
                        else:
                            job.future.set_exception(job.error)
        finally:
            self._watchdog.cancel()
            self._running, self._waiting, self._task = [], [], None

    async def _gathered(self) -> list[Job[Any]]:
        """Let requests that have already arrived join the group, since a group costs a commit."""
        until, quiet_passes = time.monotonic() + _GATHER_SECONDS, 0
        while quiet_passes < _QUIET_PASSES and time.monotonic() < until:
            before = len(self._waiting)
            await asyncio.sleep(0)
            quiet_passes = quiet_passes + 1 if len(self._waiting) == before else 0
        # A job whose caller has gone is dropped, so that it cannot claim any message.
        return [job for job in self._waiting if not job.future.done()]

    def _fail_overdue(self) -> None:
        now = time.monotonic()
        for job in self._running + self._waiting:
            if job.deadline <= now and not job.future.done():
                job.future.set_exception(overdue())
        self._waiting = [job for job in self._waiting if not job.future.done()]
        self._watchdog = asyncio.get_running_loop().call_later(_WATCH_INTERVAL, self._fail_overdue)
