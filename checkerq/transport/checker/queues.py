"""The Queue resource: its length, and for operators its state and settings."""

import asyncio
from collections.abc import Mapping
from typing import Any

from falcon.asgi import Response
from msgspec.structs import asdict

from checkerq.core.names import MAX_QUEUE_NAME
from checkerq.errors import NotFound, Unavailable, quoted
from checkerq.grading import outcomes
from checkerq.grading.documents import render_queue
from checkerq.grading.links import PREFIX, queue_url
from checkerq.grading.policy import policy_fields
from checkerq.model import QueueKey
from checkerq.transport.checker import paths
from checkerq.transport.checker.api import Api
from checkerq.transport.shared.jsonapi import reply
from checkerq.transport.shared.query import BOOLEAN, Query, default
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.validation import Schema, fields, integer, or_null, text

_DETAIL = Query(detailed=default(BOOLEAN, False))
_PAGING = Query(marker=text(MAX_QUEUE_NAME), limit=default(integer(1, 200), 50))


class Queues:
    def __init__(self, api: Api) -> None:
        self._api, self._queues = api, api.core.queues
        rules = policy_fields(api.config.grading)
        self.settings = Schema(
            fields({name: or_null(rule) for name, rule in rules.items()}, closed=True)
        )

    def routes(self) -> list[Route]:
        many, one = f"{PREFIX}/queue", paths.QUEUE
        return [
            Route("GET", many, self.page, "queues.list", "queues", _PAGING),
            Route("GET", one, self.get, "queue.stats", "queue", _DETAIL),
            Route("PATCH", one, self.update, "queue.put", "queue-settings", body=self.settings),
            Route("DELETE", one, self.delete, "queue.delete", "queue-delete"),
            Route("DELETE", f"{one}/submission", self.purge, "queue.purge", "queue-purge"),
        ]

    async def page(self, req: Request, resp: Response) -> None:
        query, who = _PAGING.read(req), req.principal
        names = await self._queues.names(
            who.project, query.get("marker", ""), query["limit"], who.reaches
        )
        keys = [QueueKey(who.project, name) for name in names]

        async def describe(key: QueueKey) -> Mapping[str, Any]:
            try:
                return await self._detailed(req, key)
            except Unavailable as error:
                url = queue_url(req.base_url, key.name)
                return {"name": key.name, "url": url, "error": str(error)}

        reply(req, resp, {"queues": await asyncio.gather(*map(describe, keys))})

    async def get(self, req: Request, resp: Response, queue_name: str) -> None:
        key = self._api.key(req, queue_name)
        if _DETAIL.read(req)["detailed"]:
            exists = await self._queues.get(key) is not None
            states = await self._api.grading.submissions.counts(key)
            reply(req, resp, await self._detailed(req, key) | {"states": states, "exists": exists})
        else:
            length = await self._api.grading.submissions.length(key)
            reply(req, resp, render_queue(req.base_url, key, length))

    async def update(self, req: Request, resp: Response, queue_name: str) -> None:
        key = self._api.key(req, queue_name)
        await self._api.grading.policies.change(key, await self._api.checked(req, self.settings))
        resp.status = 204

    async def delete(self, req: Request, resp: Response, queue_name: str) -> None:
        key = self._api.key(req, queue_name)
        # Any mistyped path under /queue/ reads as a queue's name, and must not seem to succeed.
        if await self._queues.get(key) is None:
            raise NotFound(f"There is no queue {quoted(key.name)}.")
        await self._queues.delete(key)
        resp.status = 204

    async def purge(self, req: Request, resp: Response, queue_name: str) -> None:
        await self._api.core.messages.purge(self._api.key(req, queue_name))
        resp.status = 204

    async def _detailed(self, req: Request, key: QueueKey) -> dict[str, Any]:
        stats, grading = await self._queues.stats(key), self._api.grading
        policy, volume = await grading.policies.of(key), stats.volume
        document = render_queue(req.base_url, key, 0 if policy.paused else volume.ready)
        document |= {"pending": volume.ready + volume.delayed, "leased": volume.claimed}
        document |= {"submitted": stats.posted, "settings": asdict(policy)}
        if (recent := await outcomes.recent(self._api.core.store, key)).finished:
            document["recent"] = recent.describe()
        if waiting := await self._api.core.messages.longest_waiting(key):
            document["oldest_wait"] = max(0, int(self._api.core.clock() - waiting.created_at))
            if wait_reason := await grading.estimator.wait_reason(key, waiting.lane):
                document["waiting"] = wait_reason
        return document
