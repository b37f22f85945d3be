"""Gives each request an id, and records how it went."""

import itertools
import logging
import re
import secrets
import time
from typing import Any

from falcon.asgi import Response

from checkerq import telemetry
from checkerq.errors import quoted
from checkerq.transport.shared.request import Request

log = logging.getLogger("checkerq.access")

HEADER = "X-Request-Id"
_GIVEN_ID = re.compile(rb"[A-Za-z0-9._:-]{1,128}")


class Tracer:
    def __init__(self, access_log: bool) -> None:
        self._access_log = access_log
        self._prefix, self._numbers = secrets.token_hex(6), itertools.count()
        self._series: dict[tuple[str, str, Any], Any] = {}

    def begin(self, req: Request, resp: Response) -> float:
        """A well-formed id from the caller, or its load balancer, is kept."""
        given = req.raw.get(b"x-request-id")
        own = given is None or not _GIVEN_ID.fullmatch(given)
        request_id = (
            f"{self._prefix}-{next(self._numbers):x}" if own else req.get_header(HEADER) or ""
        )
        telemetry.request_id.set(request_id)
        resp.set_header(HEADER, request_id)
        return time.perf_counter()

    def end(self, req: Request, resp: Response, api: str, route: str, started: float) -> None:
        seconds = time.perf_counter() - started
        series = self._series.get((api, route, resp.status))
        if series is None:
            series = telemetry.meters().request_seconds.labels(api, route, resp.status_code)
            self._series[api, route, resp.status] = series
        series.observe(seconds)
        if self._access_log:
            # Not the query, which may hold a signature.
            fields = {"method": req.method, "path": req.logged_path, "status": resp.status_code}
            fields["ms"] = round(seconds * 1000, 1)
            shown = (req.method, quoted(req.logged_path, 300), resp.status_code, fields["ms"])
            log.info("%s %s %s %s ms", *shown, extra={"fields": fields})
