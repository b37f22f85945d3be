"""The documents from which a client finds everything else."""

from collections.abc import Sequence

from falcon.asgi import Response, WebSocket

from checkerq.errors import Invalid
from checkerq.transport.shared.home import send_home
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.transport.zaqar.api import MEDIA_TYPES, V1, V2, Api, reply


class Versions:
    def routes(self) -> list[Route]:
        return [Route("GET", "/", self.get, "versions.list", tenant=False, websocket=self.socket)]

    async def socket(self, req: Request, ws: WebSocket) -> None:
        # A refused handshake could not say why.
        await ws.accept()
        await ws.close(4400, "Zaqar's WebSocket API is not supported. Use /v2 over HTTP.")

    async def get(self, req: Request, resp: Response) -> None:
        versions = [
            {
                "id": prefix.removeprefix("/v"),
                "status": status,
                "media-types": [{"base": media} for media in MEDIA_TYPES.values()],
                "links": [{"rel": "self", "href": f"{req.path_prefix}{prefix}/"}],
            }
            for prefix, status in ((V1, "SUPPORTED"), (V2, "CURRENT"))
        ]
        others = [{"rel": "checker", "href": f"{req.path_prefix}/checker/v1"}]
        reply(req, resp, {"versions": versions, "links": others}, 300)


class Home:
    def __init__(self, api: Api, routes: Sequence[Route]) -> None:
        self._api, self._routes = api, routes

    def routes(self) -> list[Route]:
        return [Route("GET", self._api.prefix, self.get, "home.get", tenant=False)]

    async def get(self, req: Request, resp: Response) -> None:
        send_home(req, resp, self._routes, list(MEDIA_TYPES.values()))


def topic_routes() -> list[Route]:
    async def refuse(req: Request, resp: Response, **_: str) -> None:
        raise Invalid("Topics are not supported. Subscribe to a queue instead.", code="unsupported")

    return [
        Route(method, f"{V2}/topics{rest}", refuse, "unsupported", tenant=False)
        for rest in ("", "/{rest:path}")
        for method in ("GET", "POST", "PUT", "PATCH", "DELETE")
    ]
