"""Runs all writes, a group at a time. A job that fails does not fail the rest of its group."""

import asyncio
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection
from contextlib import nullcontext, suppress
from typing import Any, TypeVar, cast

from checkerq.clock import Clock
from checkerq.errors import BadSetting, Unavailable
from checkerq.model import Finished
from checkerq.storage.engine import changelog, changing, ordering, posting
from checkerq.storage.engine.batching import Batcher, Job, overdue
from checkerq.storage.engine.changing import CatchUpJob, ChangeJob, Moment, Queues
from checkerq.storage.engine.claiming import Claimer, ClaimJob
from checkerq.storage.engine.posting import PostJob
from checkerq.storage.engine.tables import UNFENCED, Raced, Tables
from checkerq.storage.engine.uptime import Watch

T = TypeVar("T")

FENCE_SECONDS = 0.5
"""How long a new fence needs to take effect in a database that has concurrent writers.

A group that found its queues open has this long to write. A slower group checks them again.
"""
_MAX_FINISHED = 100_000


class CallJob(Job[T]):
    """A write that is not worth merging. It must be safe to run again until it returns."""

    __slots__ = ("function",)

    def __init__(self, function: Callable[[Tables], T], uid: int | None, weight: int) -> None:
        self.function, self.uid, self.weight = function, uid, weight


class Writer:
    def __init__(self, tables: Tables, watch: Watch, clock: Clock) -> None:
        self._tables, self._watch, self._clock = tables, watch, clock
        self._claimer, self._restores = Claimer(), ordering.RestoreGuard()
        self.finished: deque[Finished] = deque(maxlen=_MAX_FINISHED)
        """The messages that this process has settled, until someone takes them from here."""
        kinds = (CallJob, PostJob, ChangeJob, ClaimJob, CatchUpJob)
        if tables.single_writer:
            self._batchers = dict.fromkeys(kinds, Batcher(self._run, local=tables.local))
        else:
            # Each kind of job has its own thread, so that a stalled post does not delay claims.
            self._batchers = {
                kind: Batcher(self._run_posts if kind is PostJob else self._run) for kind in kinds
            }

    def submit(self, job: Job[T]) -> asyncio.Future[T]:
        self._watch.require_time()
        return self._batchers[type(job)].submit(job)

    async def close(self) -> None:
        for batcher in set(self._batchers.values()):
            await batcher.close()

    def _run_posts(self, jobs: list[Any]) -> None:
        """A queue that another server has locked fails the whole transaction, so set it apart."""
        contended = {job.uid for job in jobs if job.contended}
        self._bisect([job for job in jobs if job.uid not in contended])
        for uid in contended:
            self._run([job for job in jobs if job.uid == uid])

    def _bisect(self, jobs: list[PostJob]) -> None:
        if jobs:
            self._run(list(jobs))
        raced = [job for job in jobs if not job.decided]
        uids = sorted({job.uid for job in raced})
        if len(uids) > 1:
            middle = uids[len(uids) // 2]
            self._bisect([job for job in raced if job.uid < middle])
            self._bisect([job for job in raced if job.uid >= middle])
        else:
            for job in raced:
                job.contended = True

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
        tables, started, logged = self._tables, time.monotonic(), None
        atomic = tables.single_writer or isinstance(jobs[0], PostJob)
        finished: list[Finished] = []
        try:
            with tables.connection(), tables.transaction() if atomic else nullcontext():
                now, queues = self._clock(), open_queues(tables, {j.uid for j in jobs if j.uid})
                if not tables.single_writer or any(queue.tracked_by for queue in queues.values()):
                    logged = changelog.LoggedTables(tables, queues)
                self._apply(cast(Tables, logged or tables), queues, jobs, now, finished)
        except Exception:
            if atomic:
                finished.clear()
                for job in jobs:
                    job.decided = False
            raise
        finally:
            self.finished.extend(finished)
            if logged and not tables.single_writer and time.monotonic() - started > FENCE_SECONDS:
                self._check_late([job for job in jobs if job.decided and not job.error], logged)

    def _apply(
        self,
        tables: Tables,
        queues: Queues,
        jobs: list[Job[Any]],
        now: float,
        finished: list[Finished],
    ) -> None:
        moment = Moment(now, self._watch.outages(tables, now) if queues else (), queues, finished)
        kinds: defaultdict[type, list[Any]] = defaultdict(list)
        for job in jobs:
            if job.uid and job.uid not in queues:
                job.reject()
            else:
                kinds[type(job)].append(job)
        # Posts and releases go before claims, which can then be served from them.
        if PostJob in kinds:
            posting.run(tables, queues, kinds[PostJob], moment, self._restores)
        if ChangeJob in kinds:
            changing.run_changes(tables, kinds[ChangeJob], moment)
        if CatchUpJob in kinds:
            changing.run_catch_ups(tables, kinds[CatchUpJob], moment)
        if ClaimJob in kinds:
            self._claimer.run(tables, queues, kinds[ClaimJob], moment)
        # These run last, because they may fence a queue that the other jobs assume is open.
        for call in kinds[CallJob]:
            with suppress(Raced):
                call.succeed(call.function(tables))

    def _check_late(self, jobs: list[Job[Any]], logged: changelog.LoggedTables) -> None:
        """A move may have missed these writes. Log them again, or fail them if it is too late."""
        tables, uids, safe = self._tables, {job.uid for job in jobs if job.uid}, set()
        with suppress(Unavailable, Raced), tables.connection():
            before = open_queues(tables, uids)
            for uid, queue in before.items():
                changelog.append(tables, queue, logged.changed[uid])
            for uid, queue in open_queues(tables, before).items():
                if (queue.tracked_by, queue.epoch) == (before[uid].tracked_by, before[uid].epoch):
                    safe.add(uid)
        for job in jobs:
            if job.uid and job.uid not in safe:
                job.fail(overdue())


def open_queues(tables: Tables, uids: Collection[int]) -> Queues:
    found = tables.queues(uids) if uids else {}
    return {uid: queue for uid, queue in found.items() if queue.fence == UNFENCED}
