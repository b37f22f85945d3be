"""Runs all writes, a group at a time, and keeps one job's failure from the others."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

from checkerq.clock import Clock
from checkerq.errors import BadSetting, Unavailable
from checkerq.storage.engine import changing, claiming, posting
from checkerq.storage.engine.batching import Batcher, Job
from checkerq.storage.engine.changing import CatchUp, Edit
from checkerq.storage.engine.claiming import Take
from checkerq.storage.engine.posting import Post
from checkerq.storage.engine.tables import Raced, Tables

T = TypeVar("T")


class Call(Job[T]):
    """A rare write, such as a change to a queue, that is not worth merging."""

    __slots__ = ("function",)

    def __init__(self, function: Callable[[], T]) -> None:
        self.function = function


class Writer:
    def __init__(self, tables: Tables, clock: Clock) -> None:
        self._tables, self._clock = tables, clock
        kinds = (Call, Post, Edit, Take, CatchUp)
        if tables.single_writer:
            self._batchers = dict.fromkeys(kinds, Batcher(self._run))
        else:
            # Each kind waits for the disk on its own, so a stalled post holds up no claim.
            self._batchers = {kind: Batcher(self._run) for kind in kinds}

    def submit(self, job: Job[T]) -> asyncio.Future[T]:
        return self._batchers[type(job)].submit(job)

    async def close(self) -> None:
        for batcher in set(self._batchers.values()):
            await batcher.close()

    def _run(self, jobs: list[Job[Any]]) -> None:
        try:
            self._attempt(jobs)
        except Raced:
            pass
        except Exception as error:
            undecided = [job for job in jobs if not job.decided]
            if len(jobs) == 1 or isinstance(error, Unavailable | BadSetting):
                for job in undecided:
                    job.fail(error)
            else:
                for job in undecided:
                    self._run([job])

    def _attempt(self, jobs: list[Job[Any]]) -> None:
        tables = self._tables
        atomic = tables.single_writer or isinstance(jobs[0], Post | Call)
        try:
            with tables.connection(), tables.transaction() if atomic else nullcontext():
                self._apply(jobs, self._clock())
        except Exception:
            if atomic:
                for job in jobs:
                    job.decided = False
            raise

    def _apply(self, jobs: list[Job[Any]], now: float) -> None:
        tables = self._tables
        kinds: defaultdict[type, list[Any]] = defaultdict(list)
        for job in jobs:
            kinds[type(job)].append(job)
        # Posts and releases go before claims, which can then be served from them.
        for call in kinds[Call]:
            call.succeed(call.function())
        if kinds[Post]:
            posting.run(tables, kinds[Post], now)
        if keys := {job.key for kind in (Edit, CatchUp, Take) for job in kinds[kind]}:
            queues = tables.queues(keys)
            changing.run_edits(tables, queues, kinds[Edit], now)
            changing.run_catch_ups(tables, queues, kinds[CatchUp], now)
            claiming.run(tables, queues, kinds[Take], now)
