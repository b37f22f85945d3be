"""Posts a message to another queue, on any pool, exactly once.

The copy is posted together with a hidden receipt, which is kept for longer than a delivery is
retried. So a second try after a crash finds the receipt, and posts nothing.
"""

import msgspec
from msgspec.structs import replace

from checkerq.config import Config
from checkerq.core import Core, ids
from checkerq.core.dead_letters import ForwardOptions
from checkerq.delivery.notifications import Notifications
from checkerq.delivery.outbox import outbox_message
from checkerq.model import BODY, Delivery, Message, QueueKey


class Forwarding:
    def __init__(self, core: Core, notifications: Notifications, config: Config) -> None:
        self._core, self._notifications = core, notifications
        self._receipt_life = config.delivery.retry_for + config.delivery.max_retry_delay + 3600

    async def post_once(self, message: Message, token: str) -> None:
        """Post the message, unless one was already posted with this token."""
        receipt = replace(
            outbox_message(replace(message, body=b""), (), 0),
            expires_at=message.created_at + self._receipt_life,
            idempotency_key=f"receipt\n{token}",
        )
        await self._notifications.post(message.queue, [message], receipt)

    async def send(self, message: Message, delivery: Delivery) -> None:
        message = await self._core.messages.load_one(message, BODY)
        options = msgspec.msgpack.decode(delivery.options, type=ForwardOptions)
        key, now = QueueKey(message.queue.project, delivery.target), self._core.clock()
        copy = Message(
            id=ids.message_id(key, now),
            queue=key,
            body=message.body,
            encoding=message.encoding,
            created_at=now,
            expires_at=now + options.ttl,
            client_id=message.client_id,
            origin=options.origin,
        )
        await self.post_once(copy, message.id)
