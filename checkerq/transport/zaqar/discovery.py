"""The documents from which a client finds everything else."""

from collections.abc import Sequence

from falcon.asgi import Response

from checkerq.transport.home import send_home
from checkerq.transport.request import Request
from checkerq.transport.routes import Route
from checkerq.transport.zaqar.api import MEDIA_TYPES, Api, reply


class Versions:
    def routes(self) -> list[Route]:
        return [Route("GET", "/", self.get, "versions.list", tenant=False)]

    async def get(self, req: Request, resp: Response) -> None:
        version = {
            "id": "1.1",
            "status": "CURRENT",
            "media-types": [{"base": media} for media in MEDIA_TYPES.values()],
            "links": [{"rel": "self", "href": f"{req.path_prefix}/v1.1/"}],
        }
        others = [{"rel": "checker", "href": f"{req.path_prefix}/checker/v1"}]
        reply(req, resp, {"versions": [version], "links": others}, 300)


class Home:
    def __init__(self, api: Api, routes: Sequence[Route]) -> None:
        self._api, self._routes = api, routes

    def routes(self) -> list[Route]:
        return [Route("GET", self._api.prefix, self.get, "home.get", tenant=False)]

    async def get(self, req: Request, resp: Response) -> None:
        send_home(req, resp, self._routes, list(MEDIA_TYPES.values()))
