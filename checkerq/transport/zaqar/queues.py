"""Queues, their metadata and their stats."""

import time
from functools import partial
from typing import Any

import falcon
import msgspec
from falcon.asgi import Response

from checkerq import threads
from checkerq.core.names import MAX_QUEUE_NAME
from checkerq.errors import NotFound
from checkerq.model import Message, Queue, QueueKey
from checkerq.storage import NO_METADATA
from checkerq.transport.shared.query import BOOLEAN, Query, default
from checkerq.transport.shared.request import Request, media_type
from checkerq.transport.shared.routes import Route
from checkerq.transport.zaqar import metadata
from checkerq.transport.zaqar.api import Api, age, as_json, client_id, embed, next_links, reply
from checkerq.transport.zaqar.health import render_volume
from checkerq.validation import text

_V2_LISTING = {"name": text(MAX_QUEUE_NAME), "with_count": default(BOOLEAN, False)}


class Queues:
    def __init__(self, api: Api) -> None:
        self._api, self._queues = api, api.core.queues
        self._paging = Query(**api.name_paging().parameters, **(_V2_LISTING if api.v2 else {}))
        self._metadata = metadata.Metadata(api.config)

    def routes(self) -> list[Route]:
        queues = f"{self._api.prefix}/queues"
        queue = f"{queues}/{{queue_name}}"
        routes = [
            Route("GET", queues, self.page, "queues.list", "queues", query=self._paging),
            Route("GET", queue, self.get, "queue.get", "queue"),
            Route("PUT", queue, self.put, "queue.put", "queue", body=self._metadata.schema),
            Route("DELETE", queue, self.delete, "queue.delete", "queue"),
            Route("GET", f"{queue}/stats", self.stats, "queue.stats", "queue-stats"),
        ]
        if self._api.v2:
            body, media = metadata.PATCH, metadata.PATCH_MEDIA_TYPE
            routes += [
                Route("HEAD", queue, self.exists, "queue.get", "queue"),
                Route("PATCH", queue, self.patch, "queue.put", "queue", body=body, media=media),
            ]
        return routes

    async def page(self, req: Request, resp: Response) -> None:
        client_id(req)
        query, who = self._paging.read(req), req.principal
        others = req.params.keys() - self._paging.parameters.keys() if self._api.v2 else ()
        filters = {name: str(req.get_param(name)) for name in sorted(others)}

        def named(name: str) -> bool:
            return who.reaches(name) and query.get("name", "") in name

        wanted = (who.project, query.get("marker", ""), query["limit"], named)
        if filters or query["detailed"]:
            fits = partial(metadata.fits, filters=filters) if filters else None
            page = await self._queues.page(*wanted, fits)
        else:
            names = await self._queues.names(*wanted)
            page = [Queue(QueueKey(who.project, name), NO_METADATA) for name in names]
        marker = page[-1].key.name if page else None
        document: dict[str, Any] = {
            "queues": await threads.compute(
                sum(len(queue.metadata) for queue in page),
                lambda: [self._render(req, queue, query["detailed"]) for queue in page],
            ),
            "links": next_links(f"{self._api.prefix}/queues", {**filters, **query}, marker),
        }
        if query.get("with_count"):
            document["count"] = await self._queues.count(
                who.project, who.reaches if who.queues else None
            )
        reply(req, resp, document)

    async def get(self, req: Request, resp: Response, queue_name: str) -> None:
        queue = await self._queues.get(self._api.key(req, queue_name))
        stored = queue.metadata if queue else NO_METADATA
        shown = self._metadata.with_defaults(stored) if self._api.v2 else stored
        reply(req, resp, embed(req, shown))

    async def exists(self, req: Request, resp: Response, queue_name: str) -> None:
        if await self._queues.get(self._api.key(req, queue_name)) is None:
            raise _no_queue()
        resp.status = 204

    async def put(self, req: Request, resp: Response, queue_name: str) -> None:
        key = await self._api.creatable_key(req, queue_name)
        data, given = await self._api.body(req, self._metadata.schema)
        self._metadata.check(given, key, req.principal)
        new = as_json(req, data)

        def edit(old: bytes | None) -> bytes:
            return (old or new if self._api.v2 else new or old) or NO_METADATA

        resp.status = 201 if await self._queues.edit(key, edit) else 204
        resp.set_header("Location", req.base_url + self._api.queue_href(key))

    async def patch(self, req: Request, resp: Response, queue_name: str) -> None:
        key, patched = self._api.key(req, queue_name), NO_METADATA
        if media_type(req.content_type) != metadata.PATCH_MEDIA_TYPE:
            raise falcon.HTTPUnsupportedMediaType(
                description=f"Content-Type must be {metadata.PATCH_MEDIA_TYPE}.",
                headers={"Accept-Patch": metadata.PATCH_MEDIA_TYPE},
            )
        _, changes = await self._api.body(req, metadata.PATCH)

        def edit(old: bytes | None) -> bytes:
            nonlocal patched
            if old is None:
                raise _no_queue()
            patched = self._metadata.patched(old, changes)
            self._metadata.check(msgspec.json.decode(patched), key, req.principal)
            return patched

        await self._queues.edit(key, edit)
        reply(req, resp, embed(req, self._metadata.with_defaults(patched)))

    async def delete(self, req: Request, resp: Response, queue_name: str) -> None:
        await self._queues.delete(self._api.key(req, queue_name))
        resp.status = 204

    async def stats(self, req: Request, resp: Response, queue_name: str) -> None:
        stats = await self._queues.stats(self._api.key(req, queue_name))
        messages = render_volume(stats.volume)
        if stats.oldest and stats.newest:
            messages |= {"oldest": self._brief(stats.oldest), "newest": self._brief(stats.newest)}
        reply(req, resp, {"messages": messages})

    def _render(self, req: Request, queue: Queue, detailed: bool) -> dict[str, Any]:
        entry: dict[str, Any] = {"name": queue.key.name, "href": self._api.queue_href(queue.key)}
        return entry | ({"metadata": embed(req, queue.metadata)} if detailed else {})

    def _brief(self, message: Message) -> dict[str, Any]:
        return {
            "href": f"{self._api.queue_href(message.queue)}/messages/{message.id}",
            "age": age(message.created_at, self._api.core.clock()),
            "created": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(message.created_at)),
        }


def _no_queue() -> NotFound:
    return NotFound("There is no such queue.")
