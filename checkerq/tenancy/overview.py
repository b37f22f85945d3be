"""Which projects there are, and what each one holds and uses."""

import difflib
import math
import time
from collections import Counter
from typing import Any

from msgspec.structs import asdict

from checkerq import turns
from checkerq.auth.accounts import Accounts
from checkerq.cache import Cache
from checkerq.config.settings import DAY, Quota
from checkerq.core import Core, ids
from checkerq.errors import NotFound, Unavailable, quoted
from checkerq.grading import Grading
from checkerq.model import QueueKey, Usage

BYTES_CACHED_FOR = 60.0
"""Measuring reads all that a project stores. So unless that was quick, the result is kept."""
_QUICK = 0.1
_DEADLINES_MATTER_FOR = 14 * DAY
"""For this long after a suspension, the queues that closed during it are listed."""


class Overview:
    def __init__(self, core: Core, grading: Grading, accounts: Accounts, quotas: Quota) -> None:
        self._core, self._store, self._registry = core, core.store, grading.registry
        self._policies = grading.policies
        self._accounts, self._default_quotas = accounts, quotas
        self._usage = Cache(self._measure, core.clock, BYTES_CACHED_FOR)

    async def projects(self) -> dict[str, int]:
        """Every project of which anything is stored, in order, with its number of accounts."""
        core = self._core
        accounts = Counter([account.principal.project async for account in self._accounts.every()])
        names = {
            *accounts,
            *await self._store.directory.projects(),
            *await core.projects.names(),
            *await core.quotas.overridden(),
            *await core.subscriptions.projects(),
            *await core.tally.projects(),
            *await self._registry.projects(),
        }
        return {name: accounts[name] for name in sorted(names)}

    async def require(self, name: str) -> int:
        """Returns the project's number of accounts. A name that is unknown gets a hint."""
        known = await self.projects()
        if name in known:
            return known[name]
        by_lower_case = {other.lower(): other for other in known}
        similar = [by_lower_case[n] for n in difflib.get_close_matches(name.lower(), by_lower_case)]
        hint = f" Did you mean {' or '.join(map(quoted, similar))}?" if similar else ""
        raise NotFound(
            f"There is no project {quoted(name)}.{hint}", code="unknown_project", similar=similar
        )

    async def state(self, name: str) -> dict[str, Any]:
        project = await self._core.projects.read(name)
        document: dict[str, Any] = {"name": name, "state": project.state}
        if (since := project.suspensions.since) is not None:
            document |= {"suspended": int(since), "reason": project.suspension_reason}
        return document

    async def deadlines(self, name: str) -> list[dict[str, Any]]:
        """The queues that have closed during the latest suspension, or will if it goes on."""
        times, now = (await self._core.projects.read(name)).suspensions, self._core.clock()
        if times.since is not None:
            start, end = times.since, math.inf
        elif times.past and now - times.past[-1].end < _DEADLINES_MATTER_FOR:
            start, end = times.past[-1].start, times.past[-1].end
        else:
            return []
        turns.project.set(name)
        lead = self._store.clock_lead  # `closes` goes by the calendar.
        return [
            {"queue": queue, "closes": math.ceil(at), "passed": at <= now - lead}
            for at, queue in await self._policies.closing(name, start - lead, end - lead)
        ]

    async def describe(self, name: str, accounts: int) -> dict[str, Any]:
        turns.project.set(name)
        overrides, totals = await self._core.quotas.overrides(name), await self._core.tally.of(name)
        document = await self.state(name) | {
            "accounts": accounts,
            "queues": await self._store.count_queues(name),
            "quotas": asdict(self._default_quotas) | overrides,
            "overrides": overrides,
            "months": [
                {"month": month, **asdict(sums), "run_seconds": round(sums.run_seconds, 1)}
                for month, sums in sorted(totals.months.items(), reverse=True)
            ],
        }
        try:
            work, usage = await self._store.workload(name), await self._usage_of(name)
        except Unavailable as error:
            return document | {"error": str(error)}
        waited = self._core.clock() - work.waiting_since
        return document | {
            "waiting": work.waiting,
            "leased": work.claimed,
            "oldest_wait": max(0, int(waited)) if math.isfinite(waited) else None,
            "bytes": usage.bytes,
        }

    async def find(self, submission_id: str) -> QueueKey:
        """The queue, in any project, that holds this submission."""
        outage = None
        for name in (
            await self._store.directory.projects() if ids.is_message_id(submission_id) else ()
        ):
            try:
                key = await self._core.queues.locate(name, submission_id)
                if key and await self._core.messages.get(key, [submission_id]):
                    return key
            except Unavailable as error:
                outage = error
        raise outage or NotFound("No project has such a submission, or it is no longer kept.")

    async def _usage_of(self, name: str) -> Usage:
        usage, took = await self._usage.get(name)
        if took < _QUICK:
            self._usage.forget(name)
        return usage

    async def _measure(self, name: str) -> tuple[Usage, float]:
        started = time.monotonic()
        return await self._store.usage(name, with_bytes=True), time.monotonic() - started
