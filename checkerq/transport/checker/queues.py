"""The Queue resource."""

from falcon.asgi import Response

from checkerq.transport.checker import paths
from checkerq.transport.checker.api import Api
from checkerq.transport.jsonapi import reply
from checkerq.transport.request import Request
from checkerq.transport.routes import Route


class Queues:
    def __init__(self, api: Api) -> None:
        self._api = api

    def routes(self) -> list[Route]:
        return [Route("GET", paths.QUEUE, self.get, "queue.stats", "queue")]

    async def get(self, req: Request, resp: Response, queue_name: str) -> None:
        key = self._api.key(req, queue_name)
        length = await self._api.grader.submissions.length(key)
        url = paths.queue_url(req.base_url, key.name)
        reply(req, resp, {"name": key.name, "url": url, "length": length})
