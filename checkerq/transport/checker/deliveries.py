"""Callbacks and events: what is sent, and how an operator sees and resends it."""

import asyncio

import msgspec
from falcon.asgi import Response
from msgspec.structs import replace

from checkerq.core import ids
from checkerq.core.long_polls import Wait
from checkerq.delivery.http import origin
from checkerq.errors import Conflict
from checkerq.grading.submissions import EVENT
from checkerq.model import Delivery, Message, QueueKey, Status
from checkerq.transport.checker import paths
from checkerq.transport.checker.api import Api
from checkerq.transport.checker.documents import render_delivery
from checkerq.transport.shared.jsonapi import reply
from checkerq.transport.shared.links import PREFIX, submission_url
from checkerq.transport.shared.query import Query, default
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.validation import integer

CALLBACK = "callback"

_LISTING = Query(
    state=default({"type": "string", "enum": ["failed", "pending"]}, "failed"),
    limit=default(integer(1, 200), 50),
)
_RESENT_AT_ONCE = 200


def callback_to(url: str) -> Delivery:
    return Delivery(CALLBACK, url, origin(url))


class Deliveries:
    def __init__(self, api: Api) -> None:
        self._api, self._dispatcher = api, api.outbox.dispatcher
        self._dispatcher.senders |= {CALLBACK: self._call_back, EVENT: self._copy_event}

    def routes(self) -> list[Route]:
        many, one = f"{PREFIX}/delivery", f"{paths.SUBMISSION}/resend"
        return [
            Route("GET", many, self.page, "deliveries.list", "deliveries", _LISTING),
            Route(
                "POST", f"{many}/resend", self.resend_failed, "deliveries.resend", "resend-failed"
            ),
            Route("POST", one, self.resend, "delivery.resend", "resend"),
        ]

    async def page(self, req: Request, resp: Response) -> None:
        query = _LISTING.read(req)
        found = await self._undelivered(req, query["state"] == "failed", query["limit"])
        rendered = [
            {**_subject(req, message), "queue": message.queue.name, **render_delivery(delivery)}
            for message in found
            for delivery in message.deliveries
        ]
        reply(req, resp, {"deliveries": [d for d in rendered if d["state"] == query["state"]]})

    async def resend(self, req: Request, resp: Response, submission_id: str) -> None:
        key = await self._api.locate(req, submission_id)
        await self._api.grading.submissions.get(key, submission_id, Wait())
        if not (count := await self._dispatcher.resend(key, submission_id, only_failed=False)):
            raise Conflict("The submission has nothing to deliver, or not yet.", code="no_delivery")
        reply(req, resp, {"resent": count}, 202)

    async def resend_failed(self, req: Request, resp: Response) -> None:
        count, done, limit = 0, set[str](), _RESENT_AT_ONCE
        while found := await self._undelivered(req, True, limit):
            # Those that fail again at once must neither keep this going nor hide the rest.
            fresh = [message for message in found if message.id not in done]
            if not fresh and len(found) < limit:
                break
            limit = len(found) - len(fresh) + _RESENT_AT_ONCE
            done.update(message.id for message in fresh)
            resending = (self._dispatcher.resend(m.queue, m.id, only_failed=True) for m in fresh)
            count += sum(await asyncio.gather(*resending))
        reply(req, resp, {"resent": count}, 202)

    async def _undelivered(self, req: Request, failed: bool, limit: int) -> list[Message]:
        req.principal.require_whole_project()
        return await self._api.core.store.undelivered(req.principal.project, failed, limit)

    async def _call_back(self, message: Message, delivery: Delivery) -> None:
        document = await self._api.documents.whole(
            delivery.base_url, replace(message, deliveries=())
        )
        body = msgspec.json.encode(document)
        await self._api.outbox.webhooks.send(
            message.queue.project, delivery.target, message.id, body
        )

    async def _copy_event(self, message: Message, delivery: Delivery) -> None:
        core, plain = self._api.core, replace(message, deliveries=())
        key, now = QueueKey(message.queue.project, delivery.target), core.clock()
        document = await self._api.documents.without_payload(delivery.base_url, plain)
        event = Message(
            id=ids.message_id(key, now),
            queue=key,
            body=msgspec.json.encode(document),
            created_at=now,
            expires_at=now + self._api.config.limits.max_message_ttl,
        )
        await self._api.outbox.forwarding.post_once(event, message.id)


def _subject(req: Request, message: Message) -> dict[str, str | None]:
    """A subscriber's copy, or a dead letter on its way, belongs to no submission."""
    if message.status is Status.SPENT:
        return {"submission": None, "url": None}
    return {"submission": message.id, "url": submission_url(req.base_url, message.id)}
