"""The documents from which a client finds everything else."""

from falcon.asgi import Response, WebSocket

from checkerq.errors import Invalid
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.transport.zaqar.api import MEDIA_TYPES, V1, V2, reply


def version_route() -> Route:
    return Route("GET", "/", _versions, "versions.list", tenant=False, websocket=_refuse_socket)


async def _refuse_socket(req: Request, ws: WebSocket) -> None:
    # The socket is accepted first, because a refused handshake cannot carry a reason.
    await ws.accept()
    await ws.close(4400, "Zaqar's WebSocket API is not supported. Use /v2 over HTTP.")


async def _versions(req: Request, resp: Response) -> None:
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


def topic_routes() -> list[Route]:
    async def refuse(req: Request, resp: Response, **_: str) -> None:
        raise Invalid("Topics are not supported. Subscribe to a queue instead.", code="unsupported")

    return [
        Route(method, f"{V2}/topics{rest}", refuse, "unsupported", tenant=False)
        for rest in ("", "/{rest:path}")
        for method in ("GET", "POST", "PUT", "PATCH", "DELETE")
    ]
