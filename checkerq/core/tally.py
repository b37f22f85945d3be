"""Counts each project's jobs and run time by month.

A process counts in memory what it settles, and adds that to one catalogue entry for each project
every few seconds. So a job costs no write, and a crash loses only those seconds of the count.
"""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator
from contextlib import suppress

from msgspec import field

from checkerq import telemetry, turns
from checkerq.clock import Clock
from checkerq.core.projects import Projects
from checkerq.core.service import Service
from checkerq.errors import Error
from checkerq.model import Finished, Reason, Record, Status
from checkerq.storage import EntryKind, Store

SAVED_EVERY = 5.0
_QUEUES_KEPT, _TOKENS_KEPT = 50, 64
_TIME_TO_CLOSE = 2.0
_OUTCOMES = {Status.SUCCEEDED: "success", Status.FAILED: "error", Status.ABANDONED: "expired"}
_WITHDRAWN = (Reason.CANCELLED, Reason.SUPERSEDED)


class Month(Record, frozen=True):
    jobs: int = 0
    """Submissions that ended, without those that were withdrawn before any checker had them."""
    failed: int = 0
    """Those of them that ended without a grade, though nobody withdrew them."""
    run_seconds: float = 0.0

    def __add__(self, other: "Month") -> "Month":
        seconds = self.run_seconds + other.run_seconds
        return Month(self.jobs + other.jobs, self.failed + other.failed, seconds)


class Totals(Record, frozen=True):
    months: dict[str, Month] = field(default_factory=dict)
    """By the month in UTC, such as "2026-05"."""
    failed_at: dict[str, float] = field(default_factory=dict)
    """The queues that most recently had a failure, each with its time."""
    tokens: tuple[int, ...] = ()
    """The latest batches. One that is saved again after a timeout is not counted twice."""


class _Batch:
    def __init__(self, begun_at: float) -> None:
        self.begun_at, self.token = begun_at, secrets.randbits(62)
        self.months: dict[str, Month] = {}
        self.failed_at: dict[str, float] = {}

    def add(self, job: Finished, *, failed: bool) -> None:
        month = time.strftime("%Y-%m", time.gmtime(job.at))
        self.months[month] = self.months.get(month, Month()) + Month(
            1, int(failed), job.run_seconds or 0
        )
        if failed:
            self.failed_at[job.queue.name] = job.at

    def added_to(self, stored: Totals | None) -> Totals:
        old = stored or Totals()
        if self.token in old.tokens:
            return old
        sums = {name: old.months.get(name, Month()) + new for name, new in self.months.items()}
        latest = sorted((old.failed_at | self.failed_at).items(), key=lambda item: item[1])
        tokens = (*old.tokens, self.token)[-_TOKENS_KEPT:]
        return Totals(old.months | sums, dict(latest[-_QUEUES_KEPT:]), tokens)


_KIND = EntryKind("tally", Totals)


class Tally(Service):
    def __init__(self, store: Store, projects: Projects, clock: Clock) -> None:
        super().__init__(clock, {"Counting jobs": self.run_once})
        self._pools, self._catalogue, self._projects = store.pools, store.catalogue, projects
        self._counting: dict[str, _Batch] = {}
        self._saving: dict[str, _Batch] = {}
        self._saved_at, self._lock = clock(), asyncio.Lock()

    def collect(self) -> None:
        """Count what this process has settled since the last call."""
        for job in self._pools.take_finished():
            if job.status not in _OUTCOMES:
                continue
            project, withdrawn = job.queue.project, job.reason in _WITHDRAWN
            outcome = "withdrawn" if withdrawn else _OUTCOMES[job.status]
            telemetry.meters().outcomes.labels(project, outcome).inc()
            if not withdrawn or job.run_seconds is not None:
                if project not in self._counting:
                    self._counting[project] = _Batch(self.clock())
                self._counting[project].add(job, failed=outcome in ("error", "expired"))

    async def save(self) -> None:
        async with self._lock:
            self.collect()
            # What an earlier call could not save goes first, unchanged, under its own token.
            await self._save_batches()
            self._saving, self._counting = self._counting, {}
            await self._save_batches()
            self._saved_at = self.clock()

    async def of(self, project: str) -> Totals:
        return await _KIND.get(self._catalogue, project) or Totals()

    async def every(self) -> AsyncIterator[tuple[str, Totals]]:
        async for entries in self._catalogue.scan(_KIND.name, ""):
            for entry in entries:
                yield entry.key, _KIND.read(entry)

    async def projects(self) -> list[str]:
        return await self._catalogue.projects(_KIND.name)

    async def forget_project(self, project: str) -> None:
        await self._catalogue.remove(_KIND.name, project)

    async def run_once(self) -> bool:
        self.collect()
        if self.clock() - self._saved_at >= SAVED_EVERY:
            await self.save()
        return False

    async def close(self) -> None:
        await super().close()
        with suppress(Error, TimeoutError):
            async with asyncio.timeout(_TIME_TO_CLOSE):
                await self.save()

    async def _save_batches(self) -> None:
        saving = (self._save(project, batch) for project, batch in self._saving.items())
        for failure in await asyncio.gather(*saving, return_exceptions=True):
            if failure is not None:
                raise failure

    async def _save(self, name: str, batch: _Batch) -> None:
        turns.project.set(name)
        project = await self._projects.read(name)
        if not project.removing and batch.begun_at >= project.vacated_at:
            await _KIND.edit(self._catalogue, name, batch.added_to)
        del self._saving[name]
