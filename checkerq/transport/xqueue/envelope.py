"""XQueue's replies. Clients read only HTTP 200, so a refusal is a 200 with an error code."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from urllib.parse import quote

from falcon.asgi import Response

from checkerq.core.names import check_queue_name
from checkerq.errors import Error, Forbidden, Invalid, Unauthenticated, Unavailable
from checkerq.model import QueueKey
from checkerq.transport.shared import refusals
from checkerq.transport.shared.forms import URLENCODED
from checkerq.transport.shared.query import Query
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.validation import Schema, fields

Responder = Callable[[Request, Response], Awaitable[None]]

PREFIX = "/xqueue"

JOB_FORM = ("xqueue_header", "xqueue_body")
NAMED_QUEUE = Query(queue_name={"type": "string"})


def form_route(path: str, respond: Responder, name: str, *form: str, tenant: bool = True) -> Route:
    """The schema only describes the form. The responder checks it, to refuse in XQueue's words."""
    body = Schema(fields({field: {"type": "string"} for field in form}, required=form))
    return Route("POST", path, respond, name, body=body, media=URLENCODED, tenant=tenant)


def answer(resp: Response, content: object, code: int = 0) -> None:
    # XQueue itself sends text/html, but then a queue's name could run as a script in a browser.
    resp.content_type = "application/json"
    resp.data = json.dumps({"return_code": code, "content": content}).encode()


def always(content: str, code: int) -> Responder:
    async def respond(req: Request, resp: Response) -> None:
        answer(resp, content, code)

    return respond


def queue_key(req: Request, name: str, refusal: str | None = None) -> QueueKey:
    try:
        return req.principal.key(check_queue_name(name))
    except Forbidden:
        raise Invalid(refusal or f"Queue '{name}' not found") from None


async def refuse(drain_seconds: float, req: Request, resp: Response, error: Error) -> None:
    if isinstance(error, Unavailable):
        refusals.refuse(req, resp, error, refusals.STATUSES)
        return
    # The LMS reads no reply until it has sent its whole body, and it submits before it logs in.
    with suppress(Invalid, TimeoutError):
        async with asyncio.timeout(drain_seconds):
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
