"""Subscriptions to queues. They are kept in the catalogue, so a queue need not exist yet."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable, Mapping
from enum import StrEnum
from functools import partial

from msgspec.structs import replace

from checkerq.cache import Cache
from checkerq.clock import Clock
from checkerq.config import Config
from checkerq.core.quotas import Quotas
from checkerq.core.subscription_index import SubscriptionIndex
from checkerq.errors import Invalid, NotFound
from checkerq.model import Entry, QueueKey, Record
from checkerq.storage import Catalogue, EntryKind, Stamps, entry_key, project_prefix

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


class Grant(Record, frozen=True):
    """A user's permission to send in that user's name, such as a Keystone trust."""

    id: str
    owned: bool
    """Whether it was made for this subscription, and so should end with it."""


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
    account: str = ""
    """Who chose its endpoint. It is empty on an open server, and if the first release stored it."""
    grant: Grant | None = None


class _Subscriptions(EntryKind[Subscription]):
    def entry(self, key: str, record: Subscription) -> Entry:
        return replace(
            super().entry(key, record), group=str(record.style), due_at=record.expires_at
        )


_KIND = _Subscriptions("subscription", Subscription)


class Subscriptions:
    def __init__(self, catalogue: Catalogue, quotas: Quotas, config: Config, clock: Clock) -> None:
        self._catalogue, self._quotas, self._clock = catalogue, quotas, clock
        self._subscribed = Cache(self._read_subscribed, clock, CACHED_FOR, stale_in_outage=True)
        self._copying = Cache(self._read_copying, clock, CACHED_FOR, stale_in_outage=True)
        self._stamps = {s: Stamps(catalogue, f"{s}-stamp") for s in (Style.NOTICE, Style.PUSH)}
        self._indexes = {
            style: SubscriptionIndex(partial(self._read_style, style), stamps, clock, CACHED_FOR)
            for style, stamps in self._stamps.items()
        }
        self._only_process = config.workers == 1 and config.store_uri.startswith("sqlite:")
        self.on_grant_unused: Callable[[Grant], None] = lambda grant: None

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
        account: str = "",
        options: bytes = b"{}",
        ttl: float | None = None,
        grant: Grant | None = None,
    ) -> Subscription:
        now = self._clock()
        # Ids rise with time, so that listings are oldest first.
        new_id = f"{int(now * 1000):012x}{secrets.token_hex(6)}"
        expires_at = None if ttl is None else now + ttl
        new = Subscription(
            new_id,
            key,
            style,
            endpoint,
            base_url,
            now,
            expires_at,
            options=options,
            account=account,
            grant=grant,
        )
        if len(await self.of_queue(key)) >= MAX_PER_QUEUE:
            raise Invalid(f"A queue may have at most {MAX_PER_QUEUE} subscriptions.")
        async with self._quotas.one_more(key.project, "subscriptions", self._count):
            await _KIND.edit(self._catalogue, _prefix(key) + new_id, lambda _: new)
        await self._changed(new, new, announce=True)
        return new

    async def add_replacing(
        self,
        key: QueueKey,
        style: Style,
        endpoint: str,
        base_url: str,
        options: bytes,
        account: str,
    ) -> Subscription:
        """Add a notice or push subscription, in place of any that has the same endpoint."""
        # Removing comes first, so that a checker that subscribes at each start stays in its quota.
        await self._remove_each(await self.to_endpoint(key, endpoint, *WORK_STYLES))
        new = await self.add(key, style, endpoint, base_url, account=account, options=options)
        # Callers that subscribe at the same time all do this, and all keep the newest one.
        await self._remove_each((await self.to_endpoint(key, endpoint, *WORK_STYLES))[:-1])
        return new

    async def update_replacing(
        self, old: Subscription, endpoint: str, options: bytes, account: str
    ) -> None:
        """Change a notice or push subscription, and remove any other that has its new endpoint."""
        changes = {"endpoint": endpoint, "options": options, "confirmed": False, "state": b""}
        if endpoint != old.endpoint:
            changes["account"] = account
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
        return [
            subscription
            async for entries in self._catalogue.scan(_KIND.name, _prefix(key))
            for subscription in map(_KIND.read, entries)
            if subscription.style in (styles or Style) and self.alive(subscription)
        ]

    async def every(self, project: str | None) -> AsyncIterator[Subscription]:
        """One project's subscriptions, or those of all projects."""
        prefix = "" if project is None else project_prefix(project)
        async for entries in self._catalogue.scan(_KIND.name, prefix):
            for subscription in filter(self.alive, map(_KIND.read, entries)):
                yield subscription

    async def copying(self, key: QueueKey) -> list[Subscription]:
        """Those that get a copy of each post. Another process's changes show within a second."""
        subscribed = await self._subscribed.get(key.project)
        return await self._copying.get(key) if _prefix(key) in subscribed else []

    async def of_style(self, style: Style) -> Mapping[str, Mapping[str, Subscription]]:
        """Notices or pushes, by project and id. Another process's changes show within a second.

        A change of `state` alone shows only after this process has tried an edit of its own.
        """
        return await self._indexes[style].by_project()

    async def edit(
        self, subscription: Subscription, edit: Callable[[Subscription], Subscription | None]
    ) -> Subscription | None:
        """Atomically edit it, if it still exists."""
        announce, grant = False, None

        def watched(old: Subscription | None) -> Subscription | None:
            nonlocal announce, grant
            new, grant = (edit(old), old.grant) if old else (None, None)
            announce = old is not None and (new is None or replace(new, state=old.state) != old)
            return new

        name = _prefix(subscription.key) + subscription.id
        stored = await _KIND.edit(self._catalogue, name, watched)
        if grant and not (stored and stored.grant and stored.grant.id == grant.id):
            self.on_grant_unused(grant)
        await self._changed(subscription, stored, announce=announce)
        return stored

    async def remove(self, subscription: Subscription) -> None:
        await self.edit(subscription, lambda _: None)

    async def remove_all(self, key: QueueKey) -> None:
        await self._remove_each(await self.of_queue(key))

    async def projects(self) -> list[str]:
        return await self._catalogue.projects(_KIND.name)

    async def erase_slice(self, project: str) -> bool:
        """Remove some of the project's subscriptions. Returns False once there were none."""
        found = await self._catalogue.page(_KIND.name, project_prefix(project), "", MAX_PER_QUEUE)
        await asyncio.gather(*(self.remove(_KIND.read(entry)) for entry in found))
        return bool(found)

    async def forget_project(self, project: str) -> None:
        """Call it only when every server has seen that the project has no subscription left."""
        for stamps in self._stamps.values():
            await stamps.forget(project)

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

    async def _changed(
        self, subscription: Subscription, stored: Subscription | None, *, announce: bool
    ) -> None:
        project, style = subscription.key.project, subscription.style
        if style is Style.COPY:
            self._subscribed.forget(project)
            self._copying.forget(subscription.key)
            return
        self._indexes[style].note(project, subscription.id, stored)
        if announce:
            await self._stamps[style].renew(project)

    async def _read_subscribed(self, project: str) -> set[str]:
        """The prefixes of the project's queues that have any subscription. It reads only keys."""
        slices = self._catalogue.key_slices(_KIND.name, project_prefix(project))
        return {key[: key.rindex("\n") + 1] async for keys in slices for key in keys}

    async def _read_copying(self, key: QueueKey) -> list[Subscription]:
        return await self.of_queue(key, Style.COPY)

    async def _read_style(
        self, style: Style, project: str | None
    ) -> AsyncIterator[tuple[str, str, Subscription]]:
        prefix = "" if project is None else project_prefix(project)
        async for entry in self._catalogue.group(_KIND.name, str(style), prefix):
            subscription = _KIND.read(entry)
            yield subscription.key.project, subscription.id, subscription


def _prefix(key: QueueKey) -> str:
    return entry_key(key) + "\n"
