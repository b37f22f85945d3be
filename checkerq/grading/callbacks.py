"""Tells producers how their submissions ended: by callback, by event, or as an XQueue grade."""

from urllib.parse import quote_plus

import msgspec
from msgspec.structs import replace

from checkerq import threads
from checkerq.core import Core, ids
from checkerq.delivery import Outbox
from checkerq.delivery.http import origin
from checkerq.grading import legacy, view
from checkerq.grading.documents import Documents
from checkerq.grading.submissions import EVENT
from checkerq.model import RESULT, Delivery, Message, QueueKey

_CALLBACK, _GRADE = "callback", "xqueue"
_QUOTED_AT_ONCE = 32 << 10


def callback_to(url: str) -> Delivery:
    return Delivery(_CALLBACK, url, origin(url))


def grade_to(url: str, xqueue_header: str) -> Delivery:
    return Delivery(_GRADE, url, origin(url), options=xqueue_header.encode())


class Callbacks:
    def __init__(self, core: Core, outbox: Outbox, documents: Documents, event_ttl: int) -> None:
        self._clock, self._messages, self._outbox = core.clock, core.messages, outbox
        self._documents, self._event_ttl = documents, event_ttl
        self.senders = {_CALLBACK: self._call_back, EVENT: self._post_event, _GRADE: self._grade}

    async def _call_back(self, message: Message, delivery: Delivery) -> None:
        document = await self._documents.whole(delivery.base_url, replace(message, deliveries=()))
        body = msgspec.json.encode(document)
        await self._outbox.webhooks.send(message.queue.project, delivery.target, message.id, body)

    async def _post_event(self, message: Message, delivery: Delivery) -> None:
        key, now = QueueKey(message.queue.project, delivery.target), self._clock()
        plain = replace(message, deliveries=())
        document = await self._documents.without_payload(delivery.base_url, plain)
        event = Message(
            id=ids.message_id(key, now),
            queue=key,
            body=msgspec.json.encode(document),
            created_at=now,
            expires_at=now + self._event_ttl,
        )
        await self._outbox.forwarding.post_once(event, message.id)

    async def _grade(self, message: Message, delivery: Delivery) -> None:
        message = await self._messages.load_one(message, RESULT, view.LEGACY_RESULT)
        form = await threads.compute(message.size, _grade_form, message, delivery.options)
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        await self._outbox.http.post(delivery.target, form, headers, login_of=message.queue.project)


def _grade_form(message: Message, xqueue_header: bytes) -> bytes:
    # It is quoted in slices, because quoting builds a list with an item for every byte.
    grade, step = legacy.result_of(message).encode(), _QUOTED_AT_ONCE
    slices = (quote_plus(grade[at : at + step]).encode() for at in range(0, len(grade), step))
    return b"".join([f"xqueue_header={quote_plus(xqueue_header)}&xqueue_body=".encode(), *slices])
