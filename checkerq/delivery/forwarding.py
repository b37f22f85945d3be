"""Moves a message to another queue, on any pool, exactly once: dead letters, and their return.

The source is ended and the move scheduled in one write. The copy is posted with a receipt,
which outlives it, so a repeat after a crash finds that the work is done.
"""

from collections.abc import Mapping
from typing import Any

import msgspec
from msgspec.structs import replace

from checkerq.config import Config
from checkerq.core import Core, ids
from checkerq.core.names import QueueFilter
from checkerq.delivery.dispatcher import Dispatcher
from checkerq.delivery.notifications import Notifications
from checkerq.delivery.outbox import outbox_message
from checkerq.model import Delivery, Message, Outcome, QueueKey, Record, Status
from checkerq.storage import lifecycle

FORWARD = "forward"


class _Terms(Record, frozen=True):
    ttl: float
    origin: str | None


class Forwarding:
    def __init__(
        self, core: Core, dispatcher: Dispatcher, notifications: Notifications, config: Config
    ) -> None:
        self._core, self._dispatcher, self._notifications = core, dispatcher, notifications
        self._retention = config.grading.retention
        self._receipt_life = config.delivery.retry_for + config.delivery.max_retry_delay + 3600
        dispatcher.senders[FORWARD] = self._deliver
        core.claims.sift = self._sift

    async def post_once(self, message: Message, token: str) -> None:
        """Post the message, unless one was already posted with this token."""
        receipt = replace(
            outbox_message(replace(message, body=b""), (), 0),
            expires_at=message.created_at + self._receipt_life,
            idempotency_key=f"receipt\n{token}",
        )
        await self._notifications.post(message.queue, [message], receipt)

    async def redrive(self, key: QueueKey, reaches: QueueFilter, limit: int | None) -> int:
        """Send the unclaimed dead letters in a queue back to where each came from."""
        count, own = 0, dict[str, bool]()

        def back(message: Message, now: float) -> Message | None:
            # Another redrive may have got there first.
            own[message.id] = message.status is Status.READY
            if message.status is not Status.READY or message.origin is None:
                return message
            return self._ended(message, now, message.origin, _Terms(_ttl(message), None))

        async for page in self._core.messages.scan(key, (Status.READY,)):
            chosen = [message.id for message in page if message.origin and reaches(message.origin)]
            chosen = chosen if limit is None else chosen[: limit - count]
            ended = await self._core.messages.change_all(key, chosen, back)
            count += sum(own[message.id] for message in ended if message)
            own.clear()
            await self._dispatcher.first_tries(chosen)
            if count == limit:
                break
        return count

    async def _sift(self, claimed: list[Message], settings: Mapping[str, Any]) -> list[Message]:
        """Of what a claim has just taken, keep what has not been claimed too often."""
        most, target = settings.get("_max_claim_count"), settings.get("_dead_letter_queue")
        if not (most and target):
            return claimed
        # A submission has an attempt cap of its own, and a producer that waits for its end.
        dead = {m.id: m.claim for m in claimed if m.handouts > most and m.retention is None}
        ttl = settings.get("_dead_letter_queue_messages_ttl")

        def away(message: Message, now: float) -> Message | None:
            if message.live_claim != dead[message.id]:
                return message
            return self._ended(
                message, now, target, _Terms(ttl or _ttl(message), message.queue.name)
            )

        if dead:
            await self._core.messages.change_all(claimed[0].queue, dead, away)
            await self._dispatcher.first_tries(dead)
        return [message for message in claimed if message.id not in dead]

    def _ended(self, message: Message, now: float, target: str, terms: _Terms) -> Message | None:
        move = Delivery(FORWARD, target, target, options=msgspec.msgpack.encode(terms))
        leaving = replace(message, retention=self._retention, deliveries=(move,))
        spent = lifecycle.settle(leaving, Status.SPENT, Outcome(now))
        return replace(spent, expires_at=now) if spent else None

    async def _deliver(self, message: Message, delivery: Delivery) -> None:
        terms = msgspec.msgpack.decode(delivery.options, type=_Terms)
        key, now = QueueKey(message.queue.project, delivery.target), self._core.clock()
        copy = Message(
            id=ids.message_id(key, now),
            queue=key,
            body=message.body,
            encoding=message.encoding,
            created_at=now,
            expires_at=now + terms.ttl,
            client_id=message.client_id,
            origin=terms.origin,
        )
        await self.post_once(copy, message.id)


def _ttl(message: Message) -> float:
    return message.expires_at - message.created_at
