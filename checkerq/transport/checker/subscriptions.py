"""The Subscription resource. With `push`, the endpoint is a grader that is sent the work itself."""

from typing import Any

import msgspec
from falcon.asgi import Response

from checkerq.core.subscriptions import WORK_STYLES, Style, Subscription
from checkerq.delivery.guard import MAX_URL_LENGTH
from checkerq.errors import Invalid
from checkerq.grading.links import queue_url
from checkerq.transport.checker import paths
from checkerq.transport.checker.api import Api
from checkerq.transport.shared.jsonapi import reply
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.validation import Schema, fields, integer, named, or_null, text

_PUSH = fields({"concurrency": integer(1, 100), "timeout": integer(1, 3600)}, closed=True)
_FIELDS = {
    "endpoint": text(MAX_URL_LENGTH),
    "push": or_null(named("PushTerms", _PUSH)),
}
_NEW, _CHANGES = Schema(fields(_FIELDS, required=["endpoint"])), Schema(fields(_FIELDS))


class Subscriptions:
    def __init__(self, api: Api) -> None:
        self._api, self._subscriptions = api, api.core.subscriptions

    def routes(self) -> list[Route]:
        many = f"{paths.QUEUE}/subscription"
        one, rel = f"{many}/{{subscription_id}}", "subscription"
        return [
            Route("GET", many, self.page, "subscriptions.list", "subscriptions"),
            Route("POST", many, self.create, "subscription.create", "subscriptions", body=_NEW),
            Route("GET", one, self.get, "subscription.get", rel),
            Route("PATCH", one, self.update, "subscription.update", rel, body=_CHANGES),
            Route("PUT", one, self.update, "subscription.update", rel, body=_CHANGES),
            Route("DELETE", one, self.delete, "subscription.delete", rel),
        ]

    async def page(self, req: Request, resp: Response, queue_name: str) -> None:
        found = await self._subscriptions.of_queue(self._api.key(req, queue_name), *WORK_STYLES)
        reply(req, resp, {"subscriptions": [_render(req, subscription) for subscription in found]})

    async def create(self, req: Request, resp: Response, queue_name: str) -> None:
        key, given = self._api.key(req, queue_name), await self._api.checked(req, _NEW)
        endpoint = self._api.outbox.guard.check_url(given["endpoint"], "endpoint")
        style = Style.NOTICE if given.get("push") is None else Style.PUSH
        options = msgspec.json.encode(given.get("push") or {})
        new = await self._subscriptions.add_replacing(
            key, style, endpoint, req.base_url, options, req.principal.account
        )
        document = _render(req, new)
        resp.set_header("Location", document["url"])
        reply(req, resp, document, 201)

    async def get(self, req: Request, resp: Response, **path: str) -> None:
        reply(req, resp, _render(req, await self._find(req, **path)))

    async def update(self, req: Request, resp: Response, **path: str) -> None:
        given = await self._api.checked(req, _CHANGES)
        old = await self._find(req, **path)
        if not given.keys() & _FIELDS.keys():
            raise Invalid("endpoint is required.")
        if "push" in given and (given["push"] is None) != (old.style is Style.NOTICE):
            raise Invalid("push cannot be turned on or off. Subscribe again instead.")
        endpoint = self._api.outbox.guard.check_url(given.get("endpoint", old.endpoint), "endpoint")
        options = old.options if given.get("push") is None else msgspec.json.encode(given["push"])
        await self._subscriptions.update_replacing(old, endpoint, options, req.principal.account)
        resp.status = 204

    async def delete(self, req: Request, resp: Response, **path: str) -> None:
        await self._subscriptions.remove(await self._find(req, **path))
        resp.status = 204

    async def _find(self, req: Request, queue_name: str, subscription_id: str) -> Subscription:
        key = self._api.key(req, queue_name)
        return await self._subscriptions.get(key, subscription_id, *WORK_STYLES)


def _render(req: Request, subscription: Subscription) -> dict[str, Any]:
    queue = queue_url(req.base_url, subscription.key.name)
    document: dict[str, Any] = {
        "id": subscription.id,
        "url": f"{queue}/subscription/{subscription.id}",
        "queue-name": subscription.key.name,
        "queue-url": queue,
        "endpoint": subscription.endpoint,
    }
    if subscription.style is Style.PUSH:
        return document | {"push": msgspec.Raw(subscription.options)}
    return document | {"confirmed": subscription.confirmed}
