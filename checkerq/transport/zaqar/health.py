"""Ping for load balancers, and health for operators."""

from typing import Any

from falcon.asgi import Response

from checkerq.errors import NotFound
from checkerq.model import Volume
from checkerq.storage import PoolHealth
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route, for_operators
from checkerq.transport.zaqar.api import Api, reply


class Health:
    def __init__(self, api: Api) -> None:
        self._api, self._health = api, api.core.store.health

    def routes(self) -> list[Route]:
        ping, health = f"{self._api.prefix}/ping", f"{self._api.prefix}/health"
        methods = ("GET", "HEAD")
        return [
            *(Route(m, ping, self.ping, "ping.get", "ping", tenant=False) for m in methods),
            *for_operators(*(Route(m, health, self.get, "health.get", "health") for m in methods)),
        ]

    async def ping(self, req: Request, resp: Response) -> None:
        if not self._api.v2 and req.get_header("X-Forwarded-For") is None:
            raise NotFound("Ping answers only a load balancer, which sends X-Forwarded-For.")
        await self._api.core.store.ping()
        resp.status = 204

    async def get(self, req: Request, resp: Response) -> None:
        report = await self._health.report()
        pools = {name: _render(pool) for name, pool in report.pools.items()}
        reply(req, resp, {**pools, "catalog_reachable": report.catalogue_reachable})


def render_volume(volume: Volume) -> dict[str, Any]:
    return {"free": volume.total - volume.claimed, "claimed": volume.claimed, "total": volume.total}


def _render(pool: PoolHealth) -> dict[str, Any]:
    if not pool.reachable:
        return {"storage_reachable": False}
    return {
        "storage_reachable": True,
        "message_volume": render_volume(pool.volume),
        **({"warnings": list(pool.shortfalls.values())} if pool.shortfalls else {}),
        "operation_status": {
            name: {"seconds": probe.seconds, "ref": probe.ref, "succeeded": probe.succeeded}
            for name, probe in pool.operations.items()
        },
    }
