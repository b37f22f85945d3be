"""Finds what needs an operator's attention, in every project."""

import asyncio
import itertools
from collections.abc import AsyncIterator, Awaitable
from contextlib import suppress

from checkerq.cache import Cache
from checkerq.config.settings import DAY
from checkerq.core import Core
from checkerq.errors import Error, Unavailable, quoted
from checkerq.grading import Grading, outcomes
from checkerq.grading.estimates import WaitReason
from checkerq.model import QueueKey, Record
from checkerq.storage import Backlog, Survey
from checkerq.tenancy.removal import Removals

SURVEYED_EVERY = 2.0
LONG_WAIT = 300
"""The console calls a queue slow after the same time."""
_FAILURES_MATTER_FOR = 7 * DAY
_MOST = 100
"""How many queues are looked at for each kind of trouble."""
_DELIVERIES_READ = 50
_PATIENCE = 1.0


class Trouble(Record, frozen=True):
    kind: str
    description: str
    project: str | None = None
    queue: str | None = None
    waiting: int | None = None
    oldest_wait: int | None = None
    pool: str | None = None


class Attention:
    def __init__(self, core: Core, grading: Grading, removals: Removals) -> None:
        self._core, self._store, self._removals = core, core.store, removals
        self._estimator = grading.estimator
        self._surveys: Cache[None, dict[str, Survey | None]] = Cache(
            lambda _: core.store.health.surveys(), core.clock, SURVEYED_EVERY
        )
        self._failing = Cache(self._find_failing, core.clock, SURVEYED_EVERY, stale_in_outage=True)

    def surveys(self) -> Awaitable[dict[str, Survey | None]]:
        return self._surveys.get(None)

    async def failing(self) -> dict[QueueKey, str]:
        """The failing queues with a description of each, as far as storage answers."""
        if not self._store.catalogue.down:
            with suppress(Error, TimeoutError):
                async with asyncio.timeout(_PATIENCE):
                    return await self._failing.get(None)
        return {}

    async def troubles(self) -> list[Trouble]:
        """The most urgent come first."""
        surveys, found = await self.surveys(), []
        for pool, survey in surveys.items():
            if survey is None:
                why = f"The pool {quoted(pool)} is not answering, or cannot write."
                found.append(Trouble("pool_down", why, pool=pool))
            elif survey.full:
                why = f"The disk of the pool {quoted(pool)} is full, so new work is refused."
                found.append(Trouble("pool_full", why, pool=pool))
        # If the catalogue is down, that is all there is to say.
        if self._store.catalogue.down:
            return found
        for key, why in (await self._failing.get(None)).items():
            found.append(Trouble("failing", why, key.project, key.name))
        backlogs = [b for s in surveys.values() if s for b in s.backlogs if b.of_submissions]
        found += [trouble async for trouble in self._stuck(backlogs)]
        for project in sorted(await self._store.projects_with_deliveries()):
            with suppress(Unavailable):
                found += [trouble async for trouble in self._undelivered(project)]
        for task in await self._removals.stalled():
            found.append(Trouble("removal", f"Its removal is waiting. {task.error}", task.project))
        return found

    async def _stuck(self, backlogs: list[Backlog]) -> AsyncIterator[Trouble]:
        by_key = {b.key: b for b in sorted(backlogs, key=lambda b: b.waiting_since)}
        for key in _shared(list(by_key)):
            backlog = by_key[key]
            waited = max(0, int(self._core.clock() - backlog.waiting_since))
            why = await self._estimator.wait_reason(key, backlog.lane)
            if why is None and waited >= LONG_WAIT:
                why = WaitReason("slow", "Its checkers are not keeping up.")
            if why is not None and why.reason != "suspended":
                waiting = backlog.volume.ready + backlog.volume.delayed
                yield Trouble(why.reason, why.description, key.project, key.name, waiting, waited)

    async def _undelivered(self, project: str) -> AsyncIterator[Trouble]:
        for failed, what in ((True, "Deliveries given up"), (False, "Deliveries being retried")):
            messages = await self._store.undelivered(project, failed, _DELIVERIES_READ)
            erring = [d for m in messages for d in m.deliveries if d.error and d.failed == failed]
            if erring:
                count = f"{len(erring)}{' or more' if len(messages) == _DELIVERIES_READ else ''}"
                why = f"{what}: {count}. One is to {erring[0].place}. {erring[0].error}"
                yield Trouble("undelivered" if failed else "retrying", why, project)

    async def _find_failing(self, _: None) -> dict[QueueKey, str]:
        """The tally says where to look, so that this need not read every queue."""
        with suppress(Unavailable):
            await self._core.tally.save()
        since = self._core.clock() - _FAILURES_MATTER_FOR
        failed_at = {
            QueueKey(project, name): at
            async for project, totals in self._core.tally.every()
            for name, at in totals.failed_at.items()
            if at >= since
        }

        async def describe(key: QueueKey) -> str:
            with suppress(Unavailable):
                return (await outcomes.recent(self._store, key)).failing
            return ""

        keys = _shared(sorted(failed_at, key=lambda key: -failed_at[key]))
        found = zip(keys, await asyncio.gather(*map(describe, keys)), strict=True)
        return {key: why for key, why in found if why}


def _shared(keys: list[QueueKey]) -> list[QueueKey]:
    """The first of each project's queues in turn, so that one project cannot hide the others."""
    by_project: dict[str, list[QueueKey]] = {}
    for key in keys:
        by_project.setdefault(key.project, []).append(key)
    in_turn = itertools.chain(*itertools.zip_longest(*by_project.values()))
    return [key for key in in_turn if key][:_MOST]
