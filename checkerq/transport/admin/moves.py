"""Moving queues and draining pools. Both go on in the background."""

from typing import Any

from falcon.asgi import Response
from msgspec.structs import asdict

from checkerq.core import audit
from checkerq.errors import NotFound
from checkerq.storage import Placement
from checkerq.transport.shared.jsonapi import JsonApi, reply
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route, for_operators
from checkerq.validation import Schema, fields, or_null, text

_MOVE = Schema(fields({"pool": text(64)}, required=["pool"], closed=True))
_DRAIN = Schema(fields({"to": or_null(text(64))}, closed=True))


class Moves:
    def __init__(self, api: JsonApi) -> None:
        self._api, self._store = api, api.core.store

    def routes(self, prefix: str) -> list[Route]:
        move, drain = f"{prefix}/queue/{{queue_name}}/move", f"{prefix}/pool/{{pool}}/drain"
        return [
            Route("GET", move, self.get, "move.get", "move", admin=True),
            Route("POST", move, self.start, "move.start", "move", body=_MOVE, admin=True),
            Route("DELETE", move, self.cancel, "move.cancel", "move", admin=True),
            *for_operators(
                Route("GET", drain, self.occupancy, "drain.get", "drain"),
                Route("POST", drain, self.drain, "drain.start", "drain", body=_DRAIN),
            ),
        ]

    async def get(self, req: Request, resp: Response, queue_name: str) -> None:
        placement = await self._store.directory.get(self._api.key(req, queue_name))
        if placement is None:
            raise NotFound("There is no such queue.")
        reply(req, resp, _render(placement))

    async def start(self, req: Request, resp: Response, queue_name: str) -> None:
        key, given = self._api.key(req, queue_name), await self._api.checked(req, _MOVE)
        audit.note(to=given["pool"])
        reply(req, resp, _render(await self._store.mover.request(key, given["pool"])), 202)

    async def cancel(self, req: Request, resp: Response, queue_name: str) -> None:
        await self._store.mover.cancel(self._api.key(req, queue_name))
        resp.status = 204

    async def occupancy(self, req: Request, resp: Response, pool: str) -> None:
        reply(req, resp, asdict(await self._store.registry.occupancy(pool)))

    async def drain(self, req: Request, resp: Response, pool: str) -> None:
        given = await self._api.checked(req, _DRAIN)
        audit.note(**given)
        reply(req, resp, asdict(await self._store.registry.drain(pool, given.get("to"))), 202)


def _render(placement: Placement) -> dict[str, Any]:
    move = placement.move
    return {
        "queue": placement.key.name,
        "pool": placement.spot.pool,
        "moving": move and {"to": move.pool, "copied": move.copied, "total": move.total},
        "error": placement.move_error,
    }
