"""Tells subscribers that work is waiting: when it appears, and then twice a minute.

It looks at the state of each queue and not at events, so a crash cannot lose a notice.
"""

import asyncio
import secrets
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from itertools import islice

import msgspec
from msgspec.structs import replace

from checkerq import turns
from checkerq.core import Core
from checkerq.core.service import Service
from checkerq.core.subscriptions import Style, Subscription
from checkerq.delivery.http import Undelivered
from checkerq.delivery.webhooks import Webhooks
from checkerq.errors import Unavailable
from checkerq.grading.documents import render_queue
from checkerq.model import Record, Stats

REPEAT_AFTER = 30.0
MERGE_SECONDS = 1.0
MAX_FAILURES = 10
_INTERVAL = 0.2
_INTERVAL_PER_QUEUE = 0.002
_SHARE = 100
"""How many of a project's subscriptions are looked at in one round, or served at one time."""


class _State(Record, frozen=True):
    busy_until: float = 0.0
    repeat_at: float = 0.0
    """It is 0 if the queue was empty at the last check."""
    newest: int = 0
    ready: int = 0
    head: tuple[str, int] = ("", 0)
    failures: int = 0


class Notifier(Service):
    def __init__(self, core: Core, webhooks: Webhooks, timeout: float) -> None:
        super().__init__(core.clock, {"Notifying": self.run_once})
        self._core, self._webhooks, self._hold_seconds = core, webhooks, timeout + 10
        self._serving: Counter[str] = Counter()
        self._next: dict[str, int] = {}

    async def poll(self) -> int:
        """Start on the subscriptions that may be owed a notice. Returns how many queues it saw."""
        by_project = await self._core.subscriptions.of_style(Style.NOTICE)
        chosen = [s for project, own in by_project.items() for s in self._take_turn(project, own)]
        keys = {subscription.key for subscription in chosen}
        busy = {key for key, _ in await self._core.store.claimable(keys)}
        now = self._core.clock()
        for subscription in chosen:
            state = _state(subscription)
            owed = subscription.key in busy or state.repeat_at or not subscription.confirmed
            if owed and state.busy_until <= now and subscription.id not in self.tasks:
                self._serving[subscription.key.project] += 1
                self.spawn("A notice", partial(self._serve, subscription), subscription.id)
        return len(keys)

    def _take_turn(self, project: str, own: Mapping[str, Subscription]) -> list[Subscription]:
        """The project's next few subscriptions. Each round goes on where the last one stopped."""
        start, room = self._next.pop(project, 0), max(0, _SHARE - self._serving[project])
        if start + room < len(own):
            self._next[project] = start + room
        return list(islice(own.values(), start, start + room))

    async def run_once(self) -> bool:
        await asyncio.sleep(max(_INTERVAL, await self.poll() * _INTERVAL_PER_QUEUE))
        return True

    async def _serve(self, subscription: Subscription) -> None:
        turns.project.set(subscription.key.project)
        try:
            with suppress(Unavailable):
                # Its checkers may be switched off, and failed notices would end the subscription.
                if (await self._core.projects.get(subscription.key.project)).is_closed:
                    return
                await (self._notify if subscription.confirmed else self._confirm)(subscription)
        finally:
            self._serving[subscription.key.project] -= 1

    async def _confirm(self, subscription: Subscription) -> None:
        if held := await self._hold(subscription):
            answered = await self._send(held, 0)
            await self._swap(held, replace(held, confirmed=True, state=b"") if answered else None)

    async def _notify(self, subscription: Subscription) -> None:
        old, stats = _state(subscription), await self._core.queues.stats(subscription.key)
        seen, now = _seen(stats), self._core.clock()
        if not seen.ready:
            if old.repeat_at:
                await self._swap(subscription, _with(subscription, _State()))
        elif now >= old.repeat_at or seen.newest > old.newest:
            if (held := await self._hold(subscription)) is None:
                return
            # No record says whether work was leased, so infer it from how the queue has changed.
            leased = stats.volume.claimed or seen.ready < old.ready or seen.head != old.head
            answered = await self._send(held, seen.ready)
            failures = 0 if answered else 1 if leased else old.failures + 1
            times = {"busy_until": now + MERGE_SECONDS, "repeat_at": now + REPEAT_AFTER}
            new = _with(held, replace(seen, failures=failures, **times))
            await self._swap(held, new if failures < MAX_FAILURES else None)

    async def _send(self, subscription: Subscription, length: int) -> bool:
        body = msgspec.json.encode(render_queue(subscription.base_url, subscription.key, length))
        try:
            await self._webhooks.send(
                subscription.key.project, subscription.endpoint, secrets.token_hex(16), body
            )
        except Undelivered:
            return False
        return True

    async def _hold(self, seen: Subscription) -> Subscription | None:
        return await self.hold(
            partial(self._core.subscriptions.edit, seen),
            lambda stored: _state(stored).busy_until if stored == seen else None,
            lambda stored, until: _with(stored, replace(_state(stored), busy_until=until)),
            self._hold_seconds,
        )

    async def _swap(self, old: Subscription, new: Subscription | None) -> None:
        """Does nothing if another server, or the subscriber, has changed it meanwhile."""
        await self._core.subscriptions.edit(old, lambda stored: new if stored == old else stored)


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
