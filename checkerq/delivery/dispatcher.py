"""Sends the deliveries that settled messages carry, at least once each.

A server takes a delivery by moving its due time past the end of the try, so no other sends it
meanwhile, and it falls due again by itself if that server dies.
"""

import asyncio
import logging
import random
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress

from msgspec.structs import replace

from checkerq import telemetry
from checkerq.config.settings import DeliverySettings
from checkerq.core import Core
from checkerq.errors import Error, Unavailable, quoted
from checkerq.model import Delivery, Message, QueueKey
from checkerq.storage import lifecycle

log = logging.getLogger(__name__)

Sender = Callable[[Message, Delivery], Awaitable[None]]
"""It reports failure by raising an `Error`."""

POLL_INTERVAL = 0.5
_HOLD_MARGIN = 10.0
_PROJECT_SHARE = 4
"""A project may have as many tries under way as this many destinations may."""
_CLOSING_SECONDS = 5.0


class _NotDue(Exception):
    pass


class Dispatcher:
    def __init__(self, core: Core, settings: DeliverySettings) -> None:
        self._core, self._settings = core, settings
        self.senders: dict[str, Sender] = {}
        self.serves: Callable[[str], bool] = lambda place: True
        """DeliverySettings to any other place are left for another process."""
        self._sending: dict[tuple[str, int], asyncio.Task[None]] = {}
        self._load: Counter[tuple[str, str | None]] = Counter()
        self._behind: set[str] = set()
        self._room_made = asyncio.Event()
        self._closed = False
        core.messages.on_delivery_due = self.offer

    def offer(self, message: Message) -> None:
        """Start on the message's due deliveries, where their destinations have room."""
        now, project = self._core.clock(), message.queue.project
        for index, delivery in enumerate(message.deliveries):
            due = delivery.due_at is not None and delivery.due_at <= now
            if (
                due
                and (message.id, index) not in self._sending
                and self._room(project, delivery.place)
            ):
                self._load.update([(project, None), (project, delivery.place)])
                sending = self._send(message.queue, message.id, index, delivery.place)
                self._sending[message.id, index] = asyncio.create_task(sending)

    async def poll(self) -> None:
        """Start on what is due in storage: retries, and what other servers left."""
        for message in await self._core.store.due_deliveries(self._room):
            self.offer(message)

    async def run_once(self) -> bool:
        self._room_made.clear()
        await self.poll()
        # A short pause lets room made by many tries be filled by one read.
        await asyncio.sleep(POLL_INTERVAL / 10)
        with suppress(TimeoutError):
            await asyncio.wait_for(self._room_made.wait(), POLL_INTERVAL)
        return True

    async def settle(self) -> None:
        """Wait for the tries under way."""
        while self._sending:
            await asyncio.wait(self._sending.values())

    async def first_tries(self, message_ids: Iterable[str]) -> None:
        """Wait briefly for these messages' first deliveries, so that they show on return."""
        if tasks := [task for i in message_ids if (task := self._sending.get((i, 0)))]:
            await asyncio.wait(tasks, timeout=POLL_INTERVAL)

    async def close(self) -> None:
        self._closed = True
        with suppress(TimeoutError):
            await asyncio.wait_for(self.settle(), _CLOSING_SECONDS)
        for task in self._sending.values():
            task.cancel()
        await asyncio.gather(*self._sending.values(), return_exceptions=True)

    async def resend(self, key: QueueKey, message_id: str, *, only_failed: bool) -> int:
        """Start deliveries afresh. Returns how many the message now has waiting."""

        def restart(message: Message, now: float) -> Message:
            fresh = [
                replace(delivery, due_at=now, since=now, tries=0, delivered=False)
                if message.outcome and (delivery.failed or not only_failed)
                else delivery
                for delivery in message.deliveries
            ]
            return replace(message, deliveries=tuple(fresh))

        message = await self._core.messages.change(key, message_id, restart)
        return sum(d.due_at is not None for d in message.deliveries) if message else 0

    def _room(self, project: str, place: str) -> int:
        if not self.serves(place):
            return 0
        most = self._settings.concurrency
        room = min(
            most - self._load[project, place], _PROJECT_SHARE * most - self._load[project, None]
        )
        if room <= 1:
            self._behind.add(project)
        return 0 if self._closed else room

    async def _send(self, key: QueueKey, message_id: str, index: int, place: str) -> None:
        try:
            with suppress(_NotDue, Unavailable):
                if message := await self._edit(key, message_id, index, self._take):
                    await self._try(message, index)
        except Exception:
            log.exception("A delivery for %s could not be handled", message_id)
        finally:
            del self._sending[message_id, index]
            self._load -= Counter([(key.project, None), (key.project, place)])
            if key.project in self._behind:
                self._behind.discard(key.project)
                self._room_made.set()

    def _take(self, delivery: Delivery, now: float) -> Delivery:
        if delivery.due_at is None or delivery.due_at > now:
            raise _NotDue
        held_until = now + self._settings.timeout + _HOLD_MARGIN
        return replace(delivery, due_at=held_until, tries=delivery.tries + 1)

    async def _try(self, message: Message, index: int) -> None:
        taken, error = message.deliveries[index], ""
        try:
            await self.senders[taken.kind](message, taken)
        except Error as failure:
            error = str(failure)
        except Exception:
            log.exception("The %s delivery for %s failed", taken.kind, message.id)
            error = "The server failed. Its log has the cause."
        telemetry.meters().tries.labels("failed" if error else "delivered").inc()

        def record(delivery: Delivery, now: float) -> Delivery:
            if not error:
                return replace(delivery, due_at=None, delivered=True, error="")
            if delivery != taken:
                raise _NotDue  # It has been resent, or another server has taken over.
            return replace(delivery, due_at=self._next_try(delivery, now), error=error)

        recorded = await self._edit(message.queue, message.id, index, record)
        if recorded and recorded.deliveries[index].failed:
            log.warning("Gave up delivering %s to %s: %s", message.id, quoted(taken.place), error)

    def _next_try(self, delivery: Delivery, now: float) -> float | None:
        settings = self._settings
        if delivery.pauses is not None:
            left = delivery.pauses[delivery.tries - 1 :]
            return now + left[0] if left else None
        if now - delivery.since >= settings.retry_for:
            return None
        pause = min(
            settings.retry_delay * 2 ** min(delivery.tries - 1, 30), settings.max_retry_delay
        )
        return float(now + pause * random.uniform(0.5, 1))

    async def _edit(
        self,
        key: QueueKey,
        message_id: str,
        index: int,
        edit: Callable[[Delivery, float], Delivery],
    ) -> Message | None:
        def change(message: Message, now: float) -> Message:
            return lifecycle.with_delivery(
                message, now, index, edit(message.deliveries[index], now)
            )

        return await self._core.store.change(key, message_id, change)
