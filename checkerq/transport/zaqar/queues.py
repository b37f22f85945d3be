"""Queues, their metadata and their stats."""

import time
from typing import Any

from falcon.asgi import Response

from checkerq import documents
from checkerq.grading.policy import policy_fields
from checkerq.model import Encoding, Message
from checkerq.storage.pooling.placement import NO_METADATA
from checkerq.transport.request import Request
from checkerq.transport.routes import Route
from checkerq.transport.zaqar.api import (
    Api,
    age,
    body_encoding,
    client_id,
    embed,
    next_links,
    reply,
)
from checkerq.transport.zaqar.health import render_volume
from checkerq.validation import Schema, fields, or_null, text


class Queues:
    def __init__(self, api: Api) -> None:
        self._api, self._queues = api, api.core.queues
        self._paging = api.name_paging()
        reserved = {f"_{name}": rule for name, rule in policy_fields(api.config.grading).items()}
        self._metadata = Schema(fields({**reserved, "_flavor": or_null(text(64))}))

    def routes(self) -> list[Route]:
        queues = f"{self._api.prefix}/queues"
        queue = f"{queues}/{{queue_name}}"
        return [
            Route("GET", queues, self.page, "queues.list", "queues", query=self._paging),
            Route("GET", queue, self.get, "queue.get", "queue"),
            Route("PUT", queue, self.put, "queue.put", "queue", body=self._metadata),
            Route("DELETE", queue, self.delete, "queue.delete", "queue"),
            Route("GET", f"{queue}/stats", self.stats, "queue.stats", "queue-stats"),
        ]

    async def page(self, req: Request, resp: Response) -> None:
        client_id(req)
        query = self._paging.read(req)
        page = await self._queues.page(
            req.principal.project,
            query.get("marker", ""),
            query["limit"],
            lambda queue: req.principal.reaches(queue.key.name),
        )
        rendered = []
        for queue in page:
            entry: dict[str, Any] = {
                "name": queue.key.name,
                "href": self._api.queue_href(queue.key),
            }
            if query["detailed"]:
                entry["metadata"] = embed(req, queue.metadata)
            rendered.append(entry)
        links = next_links(f"{self._api.prefix}/queues", query, page[-1].key.name if page else None)
        reply(req, resp, {"queues": rendered, "links": links})

    async def get(self, req: Request, resp: Response, queue_name: str) -> None:
        queue = await self._queues.get(self._api.key(req, queue_name))
        reply(req, resp, embed(req, queue.metadata if queue else NO_METADATA))

    async def put(self, req: Request, resp: Response, queue_name: str) -> None:
        key = await self._api.creatable_key(req, queue_name)
        data, _ = await self._api.body(req, self._metadata)
        metadata = documents.convert(data, body_encoding(req), Encoding.JSON) if data else None
        resp.status = 201 if await self._queues.put(key, metadata) else 204
        resp.set_header("Location", req.base_url + self._api.queue_href(key))

    async def delete(self, req: Request, resp: Response, queue_name: str) -> None:
        await self._queues.delete(self._api.key(req, queue_name))
        resp.status = 204

    async def stats(self, req: Request, resp: Response, queue_name: str) -> None:
        stats = await self._queues.stats(self._api.key(req, queue_name))
        messages = render_volume(stats.volume)
        if stats.oldest and stats.newest:
            messages |= {"oldest": self._brief(stats.oldest), "newest": self._brief(stats.newest)}
        reply(req, resp, {"messages": messages})

    def _brief(self, message: Message) -> dict[str, Any]:
        return {
            "href": f"{self._api.queue_href(message.queue)}/messages/{message.id}",
            "age": age(message.created_at, self._api.core.clock()),
            "created": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(message.created_at)),
        }
