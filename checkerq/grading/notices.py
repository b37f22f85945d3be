"""Tells subscribers that work is waiting: when it appears, and then twice a minute.

It looks at how queues are, not at what happened to them, so no crash can lose a notice.
"""

import asyncio
import secrets
from collections.abc import Callable
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from checkerq.core import Core
from checkerq.delivery import Outbox
from checkerq.delivery.http import Undelivered
from checkerq.delivery.subscriptions import Style, Subscription
from checkerq.errors import Unavailable
from checkerq.model import Record, Stats

REPEAT_AFTER = 30.0
MERGE_SECONDS = 1.0
MAX_FAILURES = 10
_INTERVAL = 0.2
_INTERVAL_PER_QUEUE = 0.002


class _State(Record, frozen=True):
    busy_until: float = 0.0
    repeat_at: float = 0.0
    """0 when the queue was last seen empty."""
    newest: int = 0
    ready: int = 0
    head: tuple[str, int] = ("", 0)
    failures: int = 0


class _Changed(Exception):
    """Another server, or the subscriber, got there first."""


class Notices:
    def __init__(
        self, core: Core, outbox: Outbox, hold: float, render: Callable[[Subscription, int], bytes]
    ) -> None:
        self._core, self._outbox, self._hold, self._render = core, outbox, hold, render
        self._attending: dict[str, asyncio.Task[None]] = {}

    async def poll(self) -> int:
        """Start on the subscriptions that may be owed a notice. Returns how many queues it saw."""
        by_queue = await self._outbox.subscriptions.of_style(Style.NOTICE)
        busy = {key for key, _ in await self._core.store.claimable(by_queue)} if by_queue else set()
        now = self._core.clock()
        for key, subscriptions in by_queue.items():
            for subscription in subscriptions:
                state = _state(subscription)
                owed = key in busy or state.repeat_at or not subscription.confirmed
                if owed and state.busy_until <= now and subscription.id not in self._attending:
                    self._attending[subscription.id] = asyncio.create_task(
                        self._attend(subscription)
                    )
        return len(by_queue)

    async def run_once(self) -> bool:
        await asyncio.sleep(max(_INTERVAL, await self.poll() * _INTERVAL_PER_QUEUE))
        return True

    async def settle(self) -> None:
        """Wait for the notices under way."""
        await asyncio.gather(*self._attending.values())

    async def close(self) -> None:
        for task in self._attending.values():
            task.cancel()
        await asyncio.gather(*self._attending.values(), return_exceptions=True)

    async def _attend(self, subscription: Subscription) -> None:
        try:
            with suppress(_Changed, Unavailable):
                await (self._notify if subscription.confirmed else self._confirm)(subscription)
        finally:
            del self._attending[subscription.id]

    async def _confirm(self, subscription: Subscription) -> None:
        taken = await self._swap(subscription, _with(subscription, self._held(_State())))
        answered = await self._send(taken, 0)
        await self._swap(taken, replace(taken, confirmed=True, state=b"") if answered else None)

    async def _notify(self, subscription: Subscription) -> None:
        old, stats = _state(subscription), await self._core.queues.stats(subscription.key)
        seen, now = _seen(stats), self._core.clock()
        if not seen.ready:
            if old.repeat_at:
                await self._swap(subscription, _with(subscription, _State()))
        elif now >= old.repeat_at or seen.newest > old.newest:
            taken = await self._swap(subscription, _with(subscription, self._held(old)))
            # Leases leave no trace of their own, but they show in how the queue has changed.
            leased = stats.volume.claimed or seen.ready < old.ready or seen.head != old.head
            failures = (
                0 if await self._send(taken, seen.ready) else 1 if leased else old.failures + 1
            )
            times = {"busy_until": now + MERGE_SECONDS, "repeat_at": now + REPEAT_AFTER}
            new = _with(taken, replace(seen, failures=failures, **times))
            await self._swap(taken, new if failures < MAX_FAILURES else None)

    async def _send(self, subscription: Subscription, length: int) -> bool:
        body, project = self._render(subscription, length), subscription.key.project
        try:
            await self._outbox.webhooks.send(
                project, subscription.endpoint, secrets.token_hex(16), body
            )
        except Undelivered:
            return False
        return True

    def _held(self, state: _State) -> _State:
        return replace(state, busy_until=self._core.clock() + self._hold)

    async def _swap(self, old: Subscription, new: Subscription | None) -> Subscription:
        def edit(stored: Subscription) -> Subscription | None:
            if stored != old:
                raise _Changed
            return new

        if swapped := await self._outbox.subscriptions.edit(old, edit):
            return swapped
        raise _Changed


def _seen(stats: Stats) -> _State:
    if stats.oldest is None or stats.newest is None:
        return _State()
    head = (stats.oldest.id, stats.oldest.handouts)
    return _State(newest=stats.newest.sequence, ready=stats.volume.ready, head=head)


def _state(subscription: Subscription) -> _State:
    return (
        msgspec.msgpack.decode(subscription.state, type=_State) if subscription.state else _State()
    )


def _with(subscription: Subscription, state: _State) -> Subscription:
    return replace(subscription, state=msgspec.msgpack.encode(state))
