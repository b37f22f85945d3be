"""How an operator sees callbacks and events, and resends them."""

from falcon.asgi import Response

from checkerq.errors import Conflict
from checkerq.grading.documents import render_delivery
from checkerq.grading.links import PREFIX, submission_url
from checkerq.model import Message, Status
from checkerq.transport.checker import paths
from checkerq.transport.checker.api import Api
from checkerq.transport.shared.jsonapi import reply
from checkerq.transport.shared.query import Query, default
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.validation import integer

_LISTING = Query(
    state=default({"type": "string", "enum": ["failed", "pending"]}, "failed"),
    limit=default(integer(1, 200), 50),
)


class Deliveries:
    def __init__(self, api: Api) -> None:
        self._api, self._dispatcher = api, api.outbox.dispatcher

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
        query, who = _LISTING.read(req), req.principal
        who.require_whole_project()
        failed = query["state"] == "failed"
        found = await self._api.core.store.undelivered(who.project, failed, query["limit"])
        rendered = [
            {**_subject(req, message), "queue": message.queue.name, **render_delivery(delivery)}
            for message in found
            for delivery in message.deliveries
        ]
        reply(req, resp, {"deliveries": [d for d in rendered if d["state"] == query["state"]]})

    async def resend(self, req: Request, resp: Response, submission_id: str) -> None:
        key = await self._api.locate(req, submission_id)
        await self._api.grading.submissions.get(key, submission_id)
        if not (count := await self._dispatcher.resend(key, submission_id, only_failed=False)):
            raise Conflict("The submission has nothing to deliver, or not yet.", code="no_delivery")
        reply(req, resp, {"resent": count}, 202)

    async def resend_failed(self, req: Request, resp: Response) -> None:
        req.principal.require_whole_project()
        count = await self._dispatcher.resend_failed(req.principal.project)
        reply(req, resp, {"resent": count}, 202)


def _subject(req: Request, message: Message) -> dict[str, str | None]:
    """The delivery's submission. A subscriber's copy or a forwarded dead letter has none."""
    if message.status is Status.SPENT:
        return {"submission": None, "url": None}
    return {"submission": message.id, "url": submission_url(req.base_url, message.id)}
