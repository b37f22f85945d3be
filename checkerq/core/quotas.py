"""What each project may use: the server's defaults, and overrides kept in the catalogue."""

from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from typing import TypeVar

from msgspec.structs import replace

from checkerq.cache import Cache
from checkerq.clock import Clock
from checkerq.config.settings import UNLIMITED, Quota
from checkerq.core.usage import UsageMeter
from checkerq.errors import OverQuota, TooLarge
from checkerq.model import QueueKey, Usage
from checkerq.ratelimit import RateLimiter
from checkerq.storage import EntryKind, Store

T = TypeVar("T")

CACHED_FOR = 2.0
_OVERRIDES = EntryKind("quota", dict[str, int])
_RETRY_AFTER = 5


class Quotas:
    def __init__(self, store: Store, defaults: Quota, clock: Clock) -> None:
        self._store, self._defaults, self._clock = store, defaults, clock
        self._quotas = Cache(self._read, clock, CACHED_FOR, stale_in_outage=True)
        self._requests = RateLimiter(clock)
        self._meters: dict[str, UsageMeter] = {}
        self._open: Counter[tuple[str, str]] = Counter()
        self._new_queues: list[QueueKey] = []

    async def overrides(self, project: str) -> dict[str, int]:
        return await _OVERRIDES.get(self._store.catalogue, project) or {}

    async def override(self, project: str, changes: Mapping[str, int | None]) -> None:
        """A value of None resets that quota to the default."""

        def edit(old: dict[str, int] | None) -> dict[str, int] | None:
            merged = {**(old or {}), **changes}
            return {name: value for name, value in merged.items() if value is not None} or None

        await _OVERRIDES.edit(self._store.catalogue, project, edit)
        self._quotas.forget(project)

    async def overridden(self) -> list[str]:
        """The projects that have overrides."""
        return await self._store.catalogue.projects(_OVERRIDES.name)

    async def forget_project(self, project: str) -> None:
        await self.override(project, dict.fromkeys(await self.overrides(project)))
        self._meters.pop(project, None)

    async def admit_request(self, project: str) -> None:
        rate = (await self._quotas.get(project)).requests_per_second
        if rate == UNLIMITED:
            return
        if wait := self._requests.delay(project, 1 / rate, rate) if rate else _RETRY_AFTER:
            raise _over("requests_per_second", rate, wait)
        self._requests.take(project, 1 / rate)

    async def storing(self, project: str, more: Usage, write: Callable[[], Awaitable[T]]) -> T:
        """Run `write` if the project has room for what it adds."""
        quota = await self._quotas.get(project)
        if quota.messages == quota.bytes == UNLIMITED:
            return await write()
        with (await self._check(project, quota, more)).adding(more):
            return await write()

    async def require_room(self, project: str, size: int) -> None:
        """Refuse files before they are received. This sets no room aside for them."""
        quota = await self._quotas.get(project)
        if quota.bytes == UNLIMITED:
            return
        if size > quota.bytes:
            # This is not a 429, because no retry can succeed.
            raise TooLarge(
                f"The files are larger than the project's whole quota of {quota.bytes} bytes.",
                quota="bytes",
            )
        await self._check(project, quota, Usage(bytes=size))

    async def _check(self, project: str, quota: Quota, more: Usage) -> UsageMeter:
        meter = self._meters.get(project) or UsageMeter(self._store, project, self._clock)
        self._meters[project] = meter
        if meter.stale or _exceeded(quota, meter.estimate, more):
            await meter.measure(with_bytes=quota.bytes != UNLIMITED)
            if name := _exceeded(quota, meter.estimate, more):
                raise _over(name, getattr(quota, name))
        return meter

    @asynccontextmanager
    async def creating_queue(self, key: QueueKey) -> AsyncIterator[None]:
        """Callers that create the same queue at the same time count as one against the quota."""
        limit = (await self._quotas.get(key.project)).queues
        self._new_queues.append(key)
        try:
            under_way = len({new for new in self._new_queues if new.project == key.project})
            if (
                limit != UNLIMITED
                and await self._store.count_queues(key.project) + under_way > limit
                and await self._store.get_queue(key) is None
            ):
                raise _over("queues", limit)
            yield
        finally:
            self._new_queues.remove(key)

    @asynccontextmanager
    async def one_more(
        self, project: str, name: str, count_stored: Callable[[str], Awaitable[int]] | None = None
    ) -> AsyncIterator[None]:
        """Use one unit of the named quota while the block runs, in addition to any stored."""
        limit = getattr(await self._quotas.get(project), name)
        under_way = self._open[project, name] = self._open[project, name] + 1
        try:
            if limit != UNLIMITED:
                stored = await count_stored(project) if count_stored else 0
                if stored + under_way > limit:
                    raise _over(name, limit)
            yield
        finally:
            self._open[project, name] -= 1
            if not self._open[project, name]:
                del self._open[project, name]

    async def _read(self, project: str) -> Quota:
        return replace(self._defaults, **await self.overrides(project))


def _exceeded(quota: Quota, used: Usage, more: Usage) -> str | None:
    for name in ("messages", "bytes"):
        limit, added = getattr(quota, name), getattr(more, name)
        if added and limit != UNLIMITED and getattr(used, name) + added > limit:
            return name
    return None


def _over(name: str, limit: int, retry_after: float = _RETRY_AFTER) -> OverQuota:
    what = name.replace("_", " ")
    return OverQuota(
        f"This would pass the project's quota of {limit} {what}.", retry_after, quota=name
    )
