"""Sends the deliveries that settled messages carry, at least once each.

A server holds a delivery by moving its due time past the end of the try. No other server sends it
meanwhile, and it becomes due again by itself if that server dies.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from checkerq import backoff, telemetry
from checkerq.clock import Clock
from checkerq.config.settings import DeliverySettings
from checkerq.core.service import Service
from checkerq.errors import Error, Unavailable, quoted
from checkerq.model import Delivery, Message, QueueKey
from checkerq.storage import Store, lifecycle

log = logging.getLogger(__name__)

Sender = Callable[[Message, Delivery], Awaitable[None]]
"""A sender reports failure by raising an `Error`."""

POLL_INTERVAL = 0.5
_HOLD_MARGIN = 10.0
_PROJECT_SHARE = 4
"""A project may have this many times `concurrency` deliveries under way, across destinations."""
_BYTES_FOR_DESTINATION, _BYTES_FOR_PROJECT, _BYTES_FOR_ALL = 4 << 20, 8 << 20, 32 << 20
"""No further delivery starts while the messages being sent are this large together. The last
limit does not apply to a project that has none under way."""
_RESENT_AT_ONCE = 200


class Dispatcher(Service):
    grace = 5.0

    def __init__(
        self,
        store: Store,
        settings: DeliverySettings,
        clock: Clock,
        send: Sender,
        serves: Callable[[str], bool],
    ) -> None:
        """Deliveries to a place that `serves` refuses are left for another process."""
        super().__init__(clock, {"Delivering": self.run_once})
        self._store, self._settings, self._send, self._serves = store, settings, send, serves
        self._load: Counter[tuple[str, str | None]] = Counter()
        self._bytes: Counter[tuple[str, str | None]] = Counter()
        self._all_bytes = 0
        self._at_limit: set[str] = set()
        self._room_made = asyncio.Event()

    def offer(self, message: Message) -> None:
        """Start the message's due deliveries, where their destinations have room."""
        now, project = self.clock(), message.queue.project
        for index, delivery in enumerate(message.deliveries):
            due = delivery.due_at is not None and delivery.due_at <= now
            key, place = (message.id, index), delivery.place
            if due and key not in self.tasks and self._room(project, place):
                self._count(project, place, 1, message.size)
                work = partial(self._deliver, message.queue, message.id, index, place, message.size)
                self.spawn(f"A delivery for {message.id}", work, key)

    async def poll(self) -> None:
        """Start what is due in storage: retries, and what other servers did not send."""
        for message in await self._store.due_deliveries(self._room):
            self.offer(message)

    async def run_once(self) -> bool:
        self._room_made.clear()
        await self.poll()
        # After a short pause, one read can fill the room that many finished tries have made.
        await asyncio.sleep(POLL_INTERVAL / 10)
        with suppress(TimeoutError):
            await asyncio.wait_for(self._room_made.wait(), POLL_INTERVAL)
        return True

    async def first_tries(self, message_ids: Iterable[str]) -> None:
        """Wait briefly for these messages' first deliveries, so that the caller sees the effect."""
        if tasks := [task for i in message_ids if (task := self.tasks.get((i, 0)))]:
            await asyncio.wait(tasks, timeout=POLL_INTERVAL)

    async def resend(self, key: QueueKey, message_id: str, *, only_failed: bool) -> int:
        """Start deliveries again. Returns how many the message now has waiting."""

        def restart(message: Message, now: float) -> Message:
            fresh = [
                replace(delivery, due_at=now, since=now, tries=0, delivered=False)
                if message.outcome and (delivery.failed or not only_failed)
                else delivery
                for delivery in message.deliveries
            ]
            return replace(message, deliveries=tuple(fresh))

        if (message := await self._store.change(key, message_id, restart)) is None:
            return 0
        self.offer(message)
        return sum(delivery.due_at is not None for delivery in message.deliveries)

    async def resend_failed(self, project: str) -> int:
        count, done, limit = 0, set[str](), _RESENT_AT_ONCE
        while found := await self._store.undelivered(project, True, limit):
            # Some may fail again at once. Skip those, or this would never reach the rest or end.
            fresh = [message for message in found if message.id not in done]
            if not fresh and len(found) < limit:
                break
            limit = len(found) - len(fresh) + _RESENT_AT_ONCE
            done.update(message.id for message in fresh)
            resending = (self.resend(m.queue, m.id, only_failed=True) for m in fresh)
            count += sum(await asyncio.gather(*resending))
        return count

    def _room(self, project: str, place: str) -> int:
        if self.draining or not self._serves(place):
            return 0
        most = self._settings.concurrency
        room = min(
            most - self._load[project, place], _PROJECT_SHARE * most - self._load[project, None]
        )
        if (
            self._bytes[project, place] >= _BYTES_FOR_DESTINATION
            or self._bytes[project, None] >= _BYTES_FOR_PROJECT
            or (self._all_bytes >= _BYTES_FOR_ALL and self._load[project, None])
        ):
            room = 0
        if room <= 1:
            self._at_limit.add(project)
        return room

    def _count(self, project: str, place: str, tries: int, size: int) -> None:
        self._all_bytes += size
        for name in ((project, None), (project, place)):
            self._load[name] += tries
            self._bytes[name] += size
            if not self._load[name]:
                del self._load[name], self._bytes[name]

    async def _deliver(
        self, key: QueueKey, message_id: str, index: int, place: str, size: int
    ) -> None:
        def mark(message: Message, until: float) -> Message:
            old = message.deliveries[index]
            held = replace(old, due_at=until, tries=old.tries + 1)
            return lifecycle.with_delivery(message, self.clock(), index, held)

        try:
            with suppress(Unavailable):
                if message := await self.hold(
                    lambda edit: self._store.change(key, message_id, lambda m, _: edit(m)),
                    lambda message: message.deliveries[index].due_at,
                    mark,
                    self._settings.timeout + _HOLD_MARGIN,
                ):
                    await self._try(message, index)
        finally:
            self._count(key.project, place, -1, -size)
            if key.project in self._at_limit:
                self._at_limit.discard(key.project)
                self._room_made.set()

    async def _try(self, message: Message, index: int) -> None:
        held, error = message.deliveries[index], ""
        try:
            await self._send(message, held)
        except Error as failure:
            error = str(failure)
        except Exception:
            log.exception("The %s delivery for %s failed", held.kind, message.id)
            error = "The server failed. Its log has the cause."
        telemetry.meters().tries.labels("failed" if error else "delivered").inc()

        def record(stored: Message, now: float) -> Message:
            delivery = stored.deliveries[index]
            if error and (delivery.due_at, delivery.tries) != (held.due_at, held.tries):
                return stored  # It has been resent, or another server has taken over.
            due_at = self._next_try(delivery, now) if error else None
            ended = replace(delivery, due_at=due_at, delivered=not error, error=error)
            return lifecycle.with_delivery(stored, now, index, ended)

        recorded = await self._store.change(message.queue, message.id, record)
        if recorded and recorded.deliveries[index].failed:
            log.warning("Gave up delivering %s to %s: %s", message.id, quoted(held.place), error)

    def _next_try(self, delivery: Delivery, now: float) -> float | None:
        settings = self._settings
        if delivery.pauses is not None:
            left = delivery.pauses[delivery.tries - 1 :]
            return now + left[0] if left else None
        if now - delivery.since >= settings.retry_for:
            return None
        return now + backoff.pause(delivery.tries, settings.retry_delay, settings.max_retry_delay)
