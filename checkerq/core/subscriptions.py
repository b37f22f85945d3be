"""Subscriptions to queues. They are kept in the catalogue, so a queue need not exist yet."""

import asyncio
import secrets
from collections.abc import Callable
from enum import StrEnum

from msgspec.structs import replace

from checkerq.cache import Cache
from checkerq.clock import Clock
from checkerq.config import Config
from checkerq.core.quotas import Quotas
from checkerq.errors import Invalid, NotFound
from checkerq.model import Entry, QueueKey, Record
from checkerq.storage import Catalogue, EntryKind, entry_key, project_prefix

MAX_PER_QUEUE = 100
CACHED_FOR = 1.0


class Style(StrEnum):
    NOTICE = "notice"
    """The subscriber is told when messages are waiting."""
    PUSH = "push"
    """The subscriber is sent each message to process, and its reply is the outcome."""
    COPY = "copy"
    """The subscriber is sent a copy of each message."""


WORK_STYLES = (Style.NOTICE, Style.PUSH)


class Subscription(Record, frozen=True):
    id: str
    key: QueueKey
    style: Style
    endpoint: str
    base_url: str
    """The URL at which the subscriber reaches this server."""
    created_at: float
    expires_at: float | None = None
    confirmed: bool = False
    options: bytes = b"{}"
    """A JSON object."""
    state: bytes = b""
    """Private data of the service that handles this style."""


class _Subscriptions(EntryKind[Subscription]):
    def entry(self, key: str, record: Subscription) -> Entry:
        return replace(
            super().entry(key, record), group=str(record.style), due_at=record.expires_at
        )


_KIND = _Subscriptions("subscription", Subscription)


class Subscriptions:
    def __init__(self, catalogue: Catalogue, quotas: Quotas, config: Config, clock: Clock) -> None:
        self._catalogue, self._quotas, self._clock = catalogue, quotas, clock
        self._of_style = Cache(self._read_style, clock, CACHED_FOR, stale_in_outage=True)
        self._only_process = config.workers == 1 and config.store_uri.startswith("sqlite:")

    async def propagate(self) -> None:
        """Wait until every process knows of the changes so far, so that no post is missed."""
        if not self._only_process:
            await asyncio.sleep(CACHED_FOR)

    async def add(
        self,
        key: QueueKey,
        style: Style,
        endpoint: str,
        base_url: str,
        *,
        options: bytes = b"{}",
        ttl: float | None = None,
    ) -> Subscription:
        now = self._clock()
        # Ids rise with time, so that listings are oldest first.
        new_id = f"{int(now * 1000):012x}{secrets.token_hex(6)}"
        expires_at = None if ttl is None else now + ttl
        new = Subscription(new_id, key, style, endpoint, base_url, now, expires_at, options=options)
        if len(await self.of_queue(key)) >= MAX_PER_QUEUE:
            raise Invalid(f"A queue may have at most {MAX_PER_QUEUE} subscriptions.")
        async with self._quotas.one_more(key.project, "subscriptions", self._count):
            await _KIND.edit(self._catalogue, _prefix(key) + new_id, lambda _: new)
        self._of_style.forget(style)
        return new

    async def add_replacing(
        self, key: QueueKey, style: Style, endpoint: str, base_url: str, options: bytes
    ) -> Subscription:
        """Add a notice or push subscription, in place of any that has the same endpoint."""
        # Removing comes first, so that a checker that subscribes at each start stays in its quota.
        await self._remove_each(await self.to_endpoint(key, endpoint, *WORK_STYLES))
        new = await self.add(key, style, endpoint, base_url, options=options)
        # Callers that subscribe at the same time all do this, and all keep the newest one.
        await self._remove_each((await self.to_endpoint(key, endpoint, *WORK_STYLES))[:-1])
        return new

    async def update_replacing(self, old: Subscription, endpoint: str, options: bytes) -> None:
        """Change a notice or push subscription, and remove any other that has its new endpoint."""
        changes = {"endpoint": endpoint, "options": options, "confirmed": False, "state": b""}
        await self.edit(old, lambda stored: replace(stored, **changes))
        found = await self.to_endpoint(old.key, endpoint, *WORK_STYLES)
        await self._remove_each([other for other in found if other.id != old.id])

    async def to_endpoint(self, key: QueueKey, endpoint: str, *styles: Style) -> list[Subscription]:
        return [found for found in await self.of_queue(key, *styles) if found.endpoint == endpoint]

    async def get(self, key: QueueKey, subscription_id: str, *styles: Style) -> Subscription:
        found = await _KIND.get(self._catalogue, _prefix(key) + subscription_id)
        if found is None or found.style not in styles or not self.alive(found):
            raise NotFound("The queue has no such subscription.")
        return found

    async def of_queue(self, key: QueueKey, *styles: Style) -> list[Subscription]:
        page = await self._catalogue.page(_KIND.name, _prefix(key), "", 2 * MAX_PER_QUEUE)
        found = filter(self.alive, map(_KIND.read, page))
        return [subscription for subscription in found if subscription.style in (styles or Style)]

    async def of_style(self, style: Style) -> dict[QueueKey, list[Subscription]]:
        """List this style for all projects. Another process's changes show within a second."""
        return await self._of_style.get(style)

    async def edit(
        self, subscription: Subscription, edit: Callable[[Subscription], Subscription | None]
    ) -> Subscription | None:
        """Atomically edit it, if it still exists."""
        name = _prefix(subscription.key) + subscription.id
        try:
            return await _KIND.edit(self._catalogue, name, lambda old: edit(old) if old else None)
        finally:
            self._of_style.forget(subscription.style)

    async def remove(self, subscription: Subscription) -> None:
        await self.edit(subscription, lambda _: None)

    async def remove_all(self, key: QueueKey) -> None:
        await self._remove_each(await self.of_queue(key))

    async def _remove_each(self, subscriptions: list[Subscription]) -> None:
        for subscription in subscriptions:
            await self.remove(subscription)

    async def sweep(self) -> bool:
        due = await self._catalogue.due(_KIND.name, 100)
        for entry in due:
            await self.edit(_KIND.read(entry), lambda old: old if self.alive(old) else None)
        return bool(due)

    def alive(self, subscription: Subscription) -> bool:
        return subscription.expires_at is None or subscription.expires_at > self._clock()

    async def _count(self, project: str) -> int:
        return await self._catalogue.count(_KIND.name, project_prefix(project))

    async def _read_style(self, style: Style) -> dict[QueueKey, list[Subscription]]:
        by_queue: dict[QueueKey, list[Subscription]] = {}
        async for entry in self._catalogue.group(_KIND.name, str(style)):
            subscription = _KIND.read(entry)
            by_queue.setdefault(subscription.key, []).append(subscription)
        return by_queue


def _prefix(key: QueueKey) -> str:
    return entry_key(key) + "\n"
