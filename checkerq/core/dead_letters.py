"""Takes messages that were claimed too often out of their queue, and sends them back on request.

One write ends the message and gives it a delivery, which posts it to the other queue.
"""

from collections.abc import Mapping
from typing import Any

import msgspec
from msgspec.structs import replace

from checkerq.core.messages import Dispatching, Messages
from checkerq.core.names import QueueFilter
from checkerq.model import Delivery, Message, Outcome, QueueKey, Record, Status
from checkerq.storage import lifecycle

FORWARD = "forward"
"""The kind of delivery that posts a message to another queue."""


class ForwardOptions(Record, frozen=True):
    ttl: float
    origin: str | None


class DeadLetters:
    def __init__(self, messages: Messages, dispatcher: Dispatching, retention: float) -> None:
        self._messages, self._dispatcher, self._retention = messages, dispatcher, retention

    async def redrive(self, key: QueueKey, reaches: QueueFilter, limit: int | None) -> int:
        """Send the unclaimed dead letters in a queue back to where each came from."""
        count, was_ready = 0, dict[str, bool]()

        def send_back(message: Message, now: float) -> Message | None:
            # Another redrive may have got there first.
            was_ready[message.id] = message.status is Status.READY
            if message.status is not Status.READY or message.origin is None:
                return message
            return self._forwarded(message, now, message.origin, _ttl(message), origin=None)

        async for page in self._messages.scan(key, (Status.READY,)):
            chosen = [message.id for message in page if message.origin and reaches(message.origin)]
            chosen = chosen if limit is None else chosen[: limit - count]
            ended = await self._messages.change_all(key, chosen, send_back)
            count += sum(was_ready[message.id] for message in ended if message)
            was_ready.clear()
            await self._dispatcher.first_tries(chosen)
            if count == limit:
                break
        return count

    async def divert(self, claimed: list[Message], settings: Mapping[str, Any]) -> list[Message]:
        """Forward those of the messages that have been claimed too often, and return the rest."""
        most, target = settings.get("_max_claim_count"), settings.get("_dead_letter_queue")
        if not (most and target):
            return claimed
        # A submission has its own limit on attempts, and its producer waits for a final state.
        dead = {m.id: m.claim for m in claimed if m.handouts > most and m.retention is None}
        ttl = settings.get("_dead_letter_queue_messages_ttl")

        def forward(message: Message, now: float) -> Message | None:
            if message.live_claim != dead[message.id]:
                return message
            return self._forwarded(message, now, target, ttl or _ttl(message), message.queue.name)

        if dead:
            await self._messages.change_all(claimed[0].queue, dead, forward)
            await self._dispatcher.first_tries(dead)
        return [message for message in claimed if message.id not in dead]

    def _forwarded(
        self, message: Message, now: float, target: str, ttl: float, origin: str | None
    ) -> Message | None:
        options = ForwardOptions(ttl, origin)
        move = Delivery(FORWARD, target, target, options=msgspec.msgpack.encode(options))
        leaving = replace(message, retention=self._retention, deliveries=(move,))
        spent = lifecycle.settle(leaving, Status.SPENT, Outcome(now))
        return replace(spent, expires_at=now) if spent else None


def _ttl(message: Message) -> float:
    return message.expires_at - message.created_at
