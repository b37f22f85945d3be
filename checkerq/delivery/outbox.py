"""Outbox messages: hidden messages that only carry deliveries, and are stored with a post."""

from collections.abc import Sequence

from msgspec.structs import replace

from checkerq.core import ids
from checkerq.model import Delivery, Message, Outcome, Status


def outbox_message(like: Message, deliveries: Sequence[Delivery], retention: float) -> Message:
    """It is deleted once delivered. If a delivery is given up, it is kept for `retention`."""
    now, due = like.created_at, max(like.created_at, like.visible_at)
    return Message(
        id=ids.message_id(like.queue, now),
        queue=like.queue,
        body=like.body,
        encoding=like.encoding,
        created_at=now,
        expires_at=now,
        client_id=like.client_id,
        retention=retention,
        status=Status.SPENT,
        outcome=Outcome(now),
        deliveries=tuple(replace(delivery, due_at=due, since=due) for delivery in deliveries),
    )
