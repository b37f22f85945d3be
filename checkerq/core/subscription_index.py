"""Keeps in memory the subscriptions that background services go through again and again."""

from collections.abc import AsyncIterator, Callable
from typing import Generic, TypeVar

from checkerq.cache import Cache
from checkerq.clock import Clock
from checkerq.storage import Stamps

S = TypeVar("S")

_UNSTAMPED_FOR = 120.0
"""How long other servers miss a change if its server dies before it rewrites the stamp."""


class SubscriptionIndex(Generic[S]):
    """It reads a project's subscriptions again only when that project's stamp has changed.

    `read` gives the project, id and record of each subscription: one project's, or everyone's.
    """

    def __init__(
        self,
        read: Callable[[str | None], AsyncIterator[tuple[str, str, S]]],
        stamps: Stamps,
        clock: Clock,
        checked_every: float,
    ) -> None:
        self._read, self._stamps, self._clock = read, stamps, clock
        self._by_project: dict[str, dict[str, S]] = {}
        self._seen: dict[str, int] = {}
        self._read_all_at: float | None = None
        self._refreshed = Cache(self._refresh, clock, checked_every, stale_in_outage=True)

    async def by_project(self) -> dict[str, dict[str, S]]:
        await self._refreshed.get(None)
        return self._by_project

    def note(self, project: str, subscription_id: str, stored: S | None) -> None:
        """This process has just seen what is stored."""
        if stored is not None:
            self._by_project.setdefault(project, {})[subscription_id] = stored
        elif project in self._by_project:
            self._by_project[project].pop(subscription_id, None)

    async def _refresh(self, _: None) -> None:
        now, stamps = self._clock(), await self._stamps.read_all()
        if self._read_all_at is None or not 0 <= now - self._read_all_at < _UNSTAMPED_FOR:
            self._by_project, self._read_all_at = await self._load(None), now
        else:
            for project in (name for name in stamps if stamps[name] != self._seen.get(name)):
                self._by_project[project] = (await self._load(project)).get(project, {})
                self._seen[project] = stamps[project]
        self._seen = stamps

    async def _load(self, only: str | None) -> dict[str, dict[str, S]]:
        found: dict[str, dict[str, S]] = {}
        async for project, subscription_id, subscription in self._read(only):
            found.setdefault(project, {})[subscription_id] = subscription
        return found
