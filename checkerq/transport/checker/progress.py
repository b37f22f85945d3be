"""Posting progress, and following it: by long poll, server-sent events or WebSocket."""

from collections.abc import AsyncIterator
from contextlib import aclosing, suppress

import msgspec
from falcon.asgi import Response, WebSocket

from checkerq.core.long_polls import Wait
from checkerq.errors import Error
from checkerq.grading import progress, view
from checkerq.grading.leases import HeldLease
from checkerq.grading.links import PREFIX
from checkerq.model import QueueKey
from checkerq.transport.checker import paths
from checkerq.transport.checker.api import SIGNED, Api
from checkerq.transport.shared.jsonapi import reply
from checkerq.transport.shared.progress_socket import send_progress
from checkerq.transport.shared.query import Query, default
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.validation import Schema, fields, integer, or_null, text

_EVENT = Schema(
    fields(
        {
            "command": {"enum": list(progress.COMMANDS)},
            "task_id": or_null(text(progress.MAX_TASK_ID)),
            "task_state": {"enum": [*progress.TASK_STATES, None]},
            "lease": or_null(text(128)),
        },
        required=["command"],
        closed=True,
    )
)
_KEEP_ALIVE_SECONDS = 15


class Progress:
    def __init__(self, api: Api) -> None:
        self._api, self._submissions = api, api.grading.submissions
        self._query = Query(after=default(integer(0, 10**6), 0), **api.wait.parameters)

    def routes(self) -> list[Route]:
        own, public = f"{paths.SUBMISSION}/progress", f"{PREFIX}/progress/{{submission_id}}"
        return [
            Route("GET", own, self.get, "submission.get", "progress", self._query),
            Route("POST", own, self.post, "lease.update", "progress-report", body=_EVENT),
            Route(
                "GET",
                public,
                self.stream,
                "progress.follow",
                query=SIGNED,
                tenant=False,
                signed=True,
                websocket=self.socket,
            ),
        ]

    async def post(self, req: Request, resp: Response, submission_id: str) -> None:
        key = await self._api.locate(req, submission_id)
        given = await self._api.checked(req, _EVENT)
        held = HeldLease(key, submission_id, req.principal.account, given.pop("lease", None))
        await self._api.grading.leases.report_progress(held, progress.Event(**given))
        resp.status = 204

    async def get(self, req: Request, resp: Response, submission_id: str) -> None:
        query, key = self._query.read(req), await self._api.locate(req, submission_id)
        with req.waiting(query["wait"]) as wait:
            news = progress.follow(self._api.core, key, submission_id, query["after"], wait)
            async with aclosing(news):
                found = await anext(news, None)
        message, events = found or (await self._submissions.get(key, submission_id), [])
        reply(req, resp, {"state": view.STATES[message.status], "events": events})

    async def stream(self, req: Request, resp: Response, submission_id: str) -> None:
        resp.set_header("Cache-Control", "no-store")
        key = (await self._api.linked(req, submission_id, "progress")).queue
        last = req.get_header("Last-Event-ID") or ""
        seen = int(last) if last.isascii() and last.isdigit() and len(last) < 9 else 0
        resp.set_headers({"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"})
        resp.stream = self._server_sent(req, key, submission_id, seen)

    async def socket(self, req: Request, ws: WebSocket, submission_id: str) -> None:
        key = (await self._api.linked(req, submission_id, "progress")).queue

        async def find(_: Wait) -> tuple[QueueKey, str]:
            return key, submission_id

        await ws.accept()
        await ws.close(*await send_progress(ws, self._api.core, find))

    async def _server_sent(
        self, req: Request, key: QueueKey, submission_id: str, seen: int
    ) -> AsyncIterator[bytes]:
        core, alive = self._api.core, True
        yield b": following\n\n"
        # On an error the stream just ends, and a browser comes back with Last-Event-ID.
        with req.waiting(_KEEP_ALIVE_SECONDS) as first, suppress(Error):
            while alive and not (first.hung_up or core.long_polls.closed):
                wait, alive = Wait(_KEEP_ALIVE_SECONDS, first.hangup), False
                async for message, events in progress.follow(core, key, submission_id, seen, wait):
                    for event in events:
                        seen += 1
                        yield b"id: %d\ndata: %s\n\n" % (seen, msgspec.json.encode(event))
                    if message.outcome:
                        state = msgspec.json.encode({"state": view.STATES[message.status]})
                        yield b"event: end\ndata: %s\n\n" % state
                        return
                    alive = True
                yield b":\n\n"
