"""Turns every failure into a JSON reply."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from http import HTTPStatus

import falcon
import msgspec
from falcon.asgi import Response, WebSocket

from checkerq import errors
from checkerq.ratelimit import RateLimiter
from checkerq.transport.shared.description import BOOLEAN, TEXT, TIME, array, described, record
from checkerq.transport.shared.request import Request
from checkerq.validation import Definition

log = logging.getLogger(__name__)

FAILED, FAILED_CODE = "The server failed. Its log has the cause.", "internal_error"
STATUSES: Mapping[type[errors.Error], int] = {
    errors.Invalid: 400,
    errors.Unauthenticated: 401,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    errors.Conflict: 409,
    errors.TooLarge: 413,
    errors.UnsupportedMedia: 415,
    errors.Throttled: 429,
    errors.Error: 503,
}
_LINGER_SECONDS = 2.0
_SERVER_ERROR = 1011
_outages = RateLimiter(time.monotonic)


def refuse(
    req: Request, resp: Response, error: Exception, statuses: Mapping[type[errors.Error], int]
) -> None:
    details: Mapping[str, object] = {}
    if isinstance(error, errors.Error):
        status = status_of(error, statuses)
        description, code, details = str(error), error.code, error.details
        if isinstance(error, errors.Unavailable):
            _log_outage(req, error)
    elif isinstance(error, falcon.HTTPError):
        status = error.status_code
        description, code = error.description or _why(req, error), HTTPStatus(status).name.lower()
        resp.set_headers(error.headers or {})
    else:
        log_failure(req, error)
        status, description, code = 500, FAILED, FAILED_CODE

    resp.status = status
    resp.content_type = falcon.MEDIA_JSON
    if status in (429, 503):
        resp.set_header("Retry-After", str(math.ceil(getattr(error, "retry_after", 1))))
    body = error_document(status, description, code, **details)
    if req.unread:
        resp.set_header("Connection", "close")
        resp.content_length = len(body)
        resp.stream = _then_linger(body, req)
    else:
        resp.data = body


def error_document(status: int, description: str, code: str, /, **details: object) -> bytes:
    title = HTTPStatus(status).phrase
    return msgspec.json.encode(
        {"title": title, "description": description, "code": code, **details}
    )


def error_schema() -> Definition:
    always = {
        "title": described(TEXT, "The name of the HTTP status."),
        "description": described(TEXT, "The cause, for people to read."),
        "code": described(TEXT, "The cause, for programs to compare."),
    }
    details = {
        "state": described(TEXT, "The state that the submission already has."),
        "reason": described(TEXT, "Why the submission expired."),
        "same_result": described(BOOLEAN, "Whether this very result is the one that is stored."),
        "quota": described(TEXT, "The quota that is used up."),
        "retry_at": described(TIME, "The Unix time from which the queue would take it."),
        "similar": described(array(TEXT), "The names that may have been meant."),
    }
    return record("Error", "A refusal.", always, details)


def status_of(error: errors.Error, statuses: Mapping[type[errors.Error], int]) -> int:
    return next(statuses[kind] for kind in type(error).__mro__ if kind in statuses)


def log_failure(req: Request, error: Exception) -> None:
    log.error("%s %s failed", req.method, errors.quoted(req.logged_path, 200), exc_info=error)


async def fail_socket(req: Request, ws: WebSocket, error: Exception) -> None:
    if not isinstance(error, falcon.WebSocketDisconnected):
        if not isinstance(error, falcon.HTTPError):
            log_failure(req, error)
        await ws.close(_SERVER_ERROR)


def _log_outage(req: Request, error: errors.Unavailable) -> None:
    # An outage fails every request, so only a few are logged, to keep the log readable.
    if not _outages.delay(None, 1, 10):
        _outages.take(None, 1)
        log.warning(
            "%s %s: %s", req.method, errors.quoted(req.logged_path, 200), error.for_operator
        )


def _why(req: Request, error: falcon.HTTPError) -> str:
    if isinstance(error, falcon.HTTPMethodNotAllowed):
        return f"This route takes {dict(error.headers or {})['Allow']}, not {req.method}."
    if isinstance(error, falcon.HTTPNotFound):
        return "There is no such route. GET / lists the APIs and their home documents."
    return "The request is not understood."


async def _then_linger(body: bytes, req: Request) -> AsyncIterator[bytes]:
    """Sends the reply, and then discards the rest of the request for a short time.

    Closing while the client is still sending would reset the connection and lose the reply.
    """
    yield body
    with suppress(TimeoutError, errors.Invalid):
        async with asyncio.timeout(_LINGER_SECONDS):
            async for _ in req.chunks():
                pass
