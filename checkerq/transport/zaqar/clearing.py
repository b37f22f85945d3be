"""Emptying a queue: purging it, or sending its dead letters back. Only v2 has these."""

from falcon.asgi import Response

from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.transport.zaqar.api import Api, reply
from checkerq.validation import Schema, fields, integer, list_of, or_null

_KINDS = ["messages", "subscriptions"]
_PURGE = Schema(fields({"resource_types": or_null(list_of({"enum": _KINDS}, 2, 0))}, closed=True))
_REDRIVE = Schema(fields({"limit": or_null(integer(1, 10**9))}, closed=True))


class Clearing:
    def __init__(self, api: Api) -> None:
        self._api = api

    def routes(self) -> list[Route]:
        queue = f"{self._api.prefix}/queues/{{queue_name}}"
        return [
            Route("POST", f"{queue}/purge", self.purge, "queue.purge", "purge", body=_PURGE),
            Route(
                "POST", f"{queue}/redrive", self.redrive, "queue.redrive", "redrive", body=_REDRIVE
            ),
        ]

    async def purge(self, req: Request, resp: Response, queue_name: str) -> None:
        key, (_, given) = self._api.key(req, queue_name), await self._api.body(req, _PURGE)
        kinds = _KINDS if given.get("resource_types") is None else given["resource_types"]
        if "messages" in kinds:
            await self._api.core.messages.purge(key)
        if "subscriptions" in kinds:
            await self._api.core.subscriptions.remove_all(key)
        resp.status = 204

    async def redrive(self, req: Request, resp: Response, queue_name: str) -> None:
        key, (_, given) = self._api.key(req, queue_name), await self._api.body(req, _REDRIVE)
        limit = int(given["limit"]) if given.get("limit") else None
        count = await self._api.core.dead_letters.redrive(key, req.principal.reaches, limit)
        reply(req, resp, {"redriven": count})
