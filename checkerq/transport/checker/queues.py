"""The Queue resource."""

from typing import Any

from falcon.asgi import Response

from checkerq.model import QueueKey
from checkerq.transport.checker import paths
from checkerq.transport.checker.api import Api
from checkerq.transport.jsonapi import reply
from checkerq.transport.links import queue_url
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
        reply(req, resp, render_queue(req.base_url, key, length))


def render_queue(base_url: str, key: QueueKey, length: int) -> dict[str, Any]:
    return {"name": key.name, "url": queue_url(base_url, key.name), "length": length}
