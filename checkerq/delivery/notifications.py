"""Sends subscribers a copy of each message. The copies are stored with the post itself."""

from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Any

import msgspec
from msgspec.structs import replace

from checkerq import documents, threads
from checkerq.config import Config
from checkerq.core import Core
from checkerq.core.subscriptions import Style, Subscription
from checkerq.core.uploads import Upload
from checkerq.delivery import mail, retry_policy
from checkerq.delivery.http import origin
from checkerq.delivery.outbox import outbox_message
from checkerq.delivery.trusts import TRUST_PREFIX, Trusts
from checkerq.delivery.webhooks import Webhooks
from checkerq.errors import NotFound
from checkerq.model import BODY, Delivery, Encoding, Message, QueueKey

NOTIFICATION = "notification"
DECLINED = b"declined"
"""The state of a subscription whose subscriber has declined it."""

_PLACEHOLDER = '"$zaqar_message$"'


class _Policy(msgspec.Struct):
    policy: Any = msgspec.field(default=None, name="_retry_policy")


_decode_policy = msgspec.json.Decoder(_Policy).decode


class Notifications:
    def __init__(self, core: Core, webhooks: Webhooks, trusts: Trusts, config: Config) -> None:
        self._core, self._subscriptions, self._webhooks = core, core.subscriptions, webhooks
        self._trusts = trusts
        self._mail = mail.Mail(config.smtp, config.delivery.timeout)
        self._only_confirmed = config.zaqar.require_confirmation
        self._retention = config.grading.retention

    async def post(
        self, key: QueueKey, messages: Sequence[Message], *ahead: Message
    ) -> Sequence[Message]:
        """Post `ahead`, the messages and their copies as one batch."""
        copies: list[Message] = []
        if active := list(filter(self._is_active, await self._subscriptions.copying(key))):
            deliveries = await self._deliveries(key, active)
            copies = await threads.compute(
                sum(len(m.body) for m in messages if m.encoding is not Encoding.JSON),
                lambda: [self._outbox_message(m, _notification(m), deliveries) for m in messages],
            )
        stored = await self._core.messages.post(key, [*ahead, *messages, *copies])
        return stored[len(ahead) : len(ahead) + len(messages)]

    async def send_to(self, subscription: Subscription, document: Mapping[str, Any]) -> None:
        """Send a document to one subscriber only, such as a request to confirm."""
        key, now = subscription.key, self._core.clock()
        empty = Message(id="", queue=key, body=b"", created_at=now, expires_at=now)
        deliveries = await self._deliveries(key, [subscription])
        await self._core.messages.post(key, [self._outbox_message(empty, document, deliveries)])

    def _is_active(self, subscription: Subscription) -> bool:
        agreed = subscription.confirmed if self._only_confirmed else subscription.state != DECLINED
        return agreed and self._subscriptions.alive(subscription)

    def _outbox_message(
        self, message: Message, document: Mapping[str, Any], deliveries: Sequence[Delivery]
    ) -> Message:
        content = replace(message, body=msgspec.json.encode(document), encoding=Encoding.JSON)
        return outbox_message(content, deliveries, self._retention)

    async def _deliveries(
        self, key: QueueKey, subscribers: Sequence[Subscription]
    ) -> list[Delivery]:
        of_queue = (await self._core.queues.settings(key)).get("_retry_policy")
        return [
            Delivery(
                NOTIFICATION,
                subscriber.endpoint,
                mail.PLACE if _by_mail(subscriber.endpoint) else origin(_url(subscriber)),
                options=subscriber.id.encode(),
                pauses=retry_policy.pauses(of_queue, _decode_policy(subscriber.options).policy),
            )
            for subscriber in subscribers
        ]

    async def send(self, message: Message, delivery: Delivery) -> None:
        key = message.queue
        try:
            subscriber = await self._subscriptions.get(key, delivery.options.decode(), Style.COPY)
        except NotFound:
            return  # The subscriber has unsubscribed.
        if subscriber.state == DECLINED or subscriber.endpoint != delivery.target:
            return
        message = await self._core.messages.load_one(message, BODY)
        options = _options(subscriber)
        if _by_mail(delivery.target):
            subject = options.get("subject") or f"A message in {key.name}"
            await self._mail.send(
                delivery.target, subject, message.body.decode(), options.get("from")
            )
            return
        url, headers = _url(subscriber), options.get("post_headers", {})
        webhook_id, template = f"{message.id}-{subscriber.id}", options.get("post_data")
        if subscriber.grant:
            headers = {name: v for name, v in headers.items() if name.lower() != "x-auth-token"}
            headers["X-Auth-Token"] = await self._trusts.token(subscriber.grant)
        if template and subscriber.grant:
            # OpenStack's services get exactly Zaqar's fields, so a header identifies a repeat.
            body = _filled(template, _without_id(message.body))
            await self._webhooks.send_unsigned(url, body, headers | {"webhook-id": webhook_id})
        elif template:
            await self._webhooks.send_unsigned(url, _filled(template, message.body), headers)
        else:
            await self._webhooks.send(key.project, url, webhook_id, message.body, headers)


def _notification(message: Message) -> dict[str, Any]:
    return {
        "id": message.id,
        "ttl": round(message.expires_at - message.created_at),
        "body": msgspec.Raw(documents.convert(message.body, message.encoding, Encoding.JSON)),
        "queue_name": message.queue.name,
        "Message_Type": "Notification",
    }


def _without_id(notification: bytes) -> bytes:
    fields = msgspec.json.decode(notification, type=dict[str, msgspec.Raw])
    return msgspec.json.encode({name: value for name, value in fields.items() if name != "id"})


def _filled(template: str, notification: bytes) -> Upload:
    """It is never joined in memory, because a template may repeat the placeholder many times."""
    first, *rest = template.encode().split(_PLACEHOLDER.encode())

    async def chunks() -> AsyncIterator[bytes]:
        yield first
        for text in rest:
            async for chunk in Upload.of("", notification + text).chunks():
                yield chunk

    return Upload("", len(first) + sum(len(notification) + len(text) for text in rest), chunks)


def _url(subscription: Subscription) -> str:
    return subscription.endpoint.removeprefix(TRUST_PREFIX)


def _by_mail(endpoint: str) -> bool:
    return endpoint.startswith(mail.SCHEME)


def _options(subscription: Subscription) -> dict[str, Any]:
    return msgspec.json.decode(subscription.options, type=dict[str, Any])
