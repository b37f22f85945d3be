"""The marks of a queue, or of all the queues that fit a pattern."""

import math
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Any

from falcon.asgi import Response

from checkerq.core.names import check_pattern
from checkerq.errors import Invalid, NotFound, quoted
from checkerq.grading import marks, policy
from checkerq.grading.marks import Mark
from checkerq.model import QueueKey
from checkerq.transport.checker import mark_formats, paths
from checkerq.transport.checker.api import Api
from checkerq.transport.checker.queues import Queues
from checkerq.transport.shared.downloads import send_chunks
from checkerq.transport.shared.query import BOOLEAN, Query, default
from checkerq.transport.shared.request import Request, path_text, preferred
from checkerq.transport.shared.routes import Route
from checkerq.validation import integer, text

MAX_COLUMNS = 500

_JSON, _CSV = "application/json", "text/csv"
_QUERY = Query(
    pick=policy.PICK,
    until=policy.TIME,
    by=policy.NUMBER_NAME,
    order=policy.ORDER,
    use_rank_by=default(BOOLEAN, True),
    limit=integer(1, marks.MAX_RANKED),
    owner=text(256),
    tests=default(BOOLEAN, False),
    format={"type": "string", "enum": ["json", "csv", "excel"]},
)


class Marks:
    def __init__(self, api: Api, queues: Queues) -> None:
        self._api, self._marks, self._queues = api, api.grading.marks, queues

    def routes(self) -> list[Route]:
        path = paths.QUEUE + paths.MARKS
        return [
            Route("GET", path, self.get, "marks.get", "marks", _QUERY),
            Route("PATCH", path, self.update_namesake, "queue.put", body=self._queues.settings),
            Route("DELETE", path, self.delete_namesake, "queue.delete"),
        ]

    async def update_namesake(self, req: Request, resp: Response, queue_name: str) -> None:
        """Only a queue whose name ends in "/marks" can be meant."""
        await self._queues.update(req, resp, queue_name + paths.MARKS)

    async def delete_namesake(self, req: Request, resp: Response, queue_name: str) -> None:
        await self._queues.delete(req, resp, queue_name + paths.MARKS)

    async def get(self, req: Request, resp: Response, queue_name: str) -> None:
        name, query = path_text(queue_name, "The queue name"), _QUERY.read(req)
        asked = preferred(req.raw.get(b"accept"), (_JSON, _CSV))
        as_csv = query.get("format", "csv" if asked == _CSV else "json") != "json"
        if "*" in name:
            chunks = await self._gradebook(req, check_pattern(name), query, as_csv)
        elif not as_csv and await self._means_a_queue(req, name):
            await self._queues.get(req, resp, queue_name + paths.MARKS)
            return
        else:
            chunks = await self._one_queue(req, self._api.key(req, queue_name), query, as_csv)
        await send_chunks(req, resp, chunks)
        resp.content_type = f"{_CSV}; charset=utf-8" if as_csv else _JSON
        resp.set_header("Cache-Control", "no-store")
        if as_csv:
            resp.downloadable_as = mark_formats.file_name(name)

    async def _means_a_queue(self, req: Request, name: str) -> bool:
        """A queue whose name ends in "/marks" is read at this path too, if no mark is asked for."""
        if not req.params.keys().isdisjoint(_QUERY.parameters):
            return False
        if "detailed" in req.params:
            return True
        key = QueueKey(req.principal.project, name + paths.MARKS)
        return req.principal.reaches(key.name) and bool(await self._api.core.queues.get(key))

    async def _one_queue(
        self, req: Request, key: QueueKey, query: Mapping[str, Any], as_csv: bool
    ) -> AsyncIterator[bytes]:
        # A mistyped name must not look like a class that has handed in nothing.
        if not await self._api.core.queues.get(key):
            raise NotFound(f"There is no queue {quoted(key.name)}.")
        request = await self._request(req, key, query)
        # One owner's rank cannot be told from its own mark.
        ranked = request.by is not None and request.owner is None
        if ranked:
            ranking = await self._marks.ranked(key, request, query.get("limit"))
            if "by" in query:
                await self._marks.require_number(key, ranking, request)
            rows = _each(ranking)
        elif "limit" in query and request.owner is None:
            raise Invalid("limit applies only to a ranking. Give by as well.")
        else:
            rows = self._marks.of(key, request)
        if as_csv:
            return mark_formats.marks_csv(rows, request, ranked=ranked, for_excel=_for_excel(query))
        return mark_formats.marks_json(rows, request, key.name)

    async def _gradebook(
        self, req: Request, pattern: str, query: Mapping[str, Any], as_csv: bool
    ) -> AsyncIterator[bytes]:
        who = req.principal
        found = await self._api.core.queues.matching(QueueKey(who.project, pattern))
        if not (keys := [key for key in found if who.reaches(key.name)]):
            raise NotFound(f"No queue fits {quoted(pattern)}.")
        if len(keys) > MAX_COLUMNS:
            raise Invalid(f"A gradebook has at most {MAX_COLUMNS} queues, not {len(keys)}.")
        if "limit" in query:
            raise Invalid("limit applies only to the ranking of one queue.")
        requests = {key: await self._request(req, key, query) for key in keys}
        rows, named = self._marks.gradebook(requests), {k.name: r for k, r in requests.items()}
        if as_csv:
            return mark_formats.gradebook_csv(rows, named, for_excel=_for_excel(query))
        return mark_formats.gradebook_json(rows, named)

    async def _request(
        self, req: Request, key: QueueKey, query: Mapping[str, Any]
    ) -> marks.Request:
        settings = await self._api.grading.policies.of(key)
        by = query.get("by", settings.rank_by if query["use_rank_by"] else None)
        return marks.Request(
            best=query.get("pick", settings.pick) == "best",
            until=query.get("until", math.inf),
            by=by,
            ascending=query.get("order", settings.order_of(by)) == "asc",
            owner=req.principal.as_owner(query.get("owner")),
            tests=query["tests"],
            staff=req.principal.sees_private,
        )


def _for_excel(query: Mapping[str, Any]) -> bool:
    return query.get("format") == "excel"


async def _each(rows: Iterable[Mark]) -> AsyncIterator[Mark]:
    for row in rows:
        yield row
