"""XQueue's replies. Clients read only HTTP 200, so refusals are envelopes too."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from falcon.asgi import Response

from checkerq.config import Config
from checkerq.core.names import check_queue_name
from checkerq.errors import Error, Forbidden, Invalid, Unauthenticated, Unavailable
from checkerq.model import QueueKey
from checkerq.transport.shared import refusals
from checkerq.transport.shared.forms import URLENCODED
from checkerq.transport.shared.query import Query
from checkerq.transport.shared.request import Request
from checkerq.validation import Schema, fields

PREFIX = "/xqueue"

NAMED_QUEUE = Query(queue_name={"type": "string"})


def form_of(*names: str) -> dict[str, Any]:
    """A route's terms for a form. The responder checks it, to refuse in XQueue's own words."""
    schema = Schema(fields({name: {"type": "string"} for name in names}, required=names))
    return {"body": schema, "media": URLENCODED}


def answer(resp: Response, content: object, code: int = 0) -> None:
    # Not XQueue's text/html, under which a queue's name could run as a script.
    resp.content_type = "application/json"
    resp.data = json.dumps({"return_code": code, "content": content}).encode()


def always(content: str, code: int) -> Callable[[Request, Response], Awaitable[None]]:
    async def respond(req: Request, resp: Response) -> None:
        answer(resp, content, code)

    return respond


def queue_key(req: Request, name: str, refusal: str | None = None) -> QueueKey:
    try:
        return req.principal.key(check_queue_name(name))
    except Forbidden:
        raise Invalid(refusal or f"Queue '{name}' not found") from None


class Refusals:
    def __init__(self, config: Config) -> None:
        self._drain_seconds = config.read_timeout

    async def refuse(self, req: Request, resp: Response, error: Error) -> None:
        if isinstance(error, Unavailable):
            refusals.refuse(req, resp, error, refusals.STATUSES)
            return
        # The LMS reads nothing until it has sent everything, and it submits before it logs in.
        with suppress(Invalid, TimeoutError):
            async with asyncio.timeout(self._drain_seconds):
                async for _ in req.chunks():
                    pass
        if req.unread:
            resp.set_header("Connection", "close")
        if isinstance(error, Unauthenticated):
            back = quote(f"{req.path_prefix}{PREFIX}/{req.path.rpartition('/')[2]}/")
            resp.status = 302
            resp.set_header("Location", f"{req.path_prefix}{PREFIX}/login/?next={back}")
        else:
            answer(resp, str(error), 1)
