"""Erasing an owner. The name goes in the body, so that no access log keeps it."""

from falcon.asgi import Response

from checkerq.core import audit
from checkerq.grading.links import PREFIX
from checkerq.transport.checker.api import Api
from checkerq.transport.shared.jsonapi import reply
from checkerq.transport.shared.query import BOOLEAN
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.validation import Schema, fields, text

_ERASURE = Schema(fields({"owner": text(256), "dry_run": BOOLEAN}, ["owner"], closed=True))
_PATH = f"{PREFIX}/erasure"


class Erasures:
    def __init__(self, api: Api) -> None:
        self._api, self._erasures = api, api.grading.erasures

    def routes(self) -> list[Route]:
        return [
            Route("POST", _PATH, self.start, "owner.erase", "erase", body=_ERASURE),
            Route("GET", f"{_PATH}/{{erasure_id}}", self.get, "erasure.get", "erasure"),
        ]

    async def start(self, req: Request, resp: Response) -> None:
        req.principal.require_whole_project()
        project, given = req.principal.project, await self._api.checked(req, _ERASURE)
        if given.get("dry_run"):
            reply(req, resp, {"found": await self._erasures.preview(project, given["owner"])})
            return
        audit.note(owner=await self._erasures.fingerprint(project, given["owner"]))
        erasure_id = await self._erasures.start_erasing(project, given["owner"])
        resp.set_header("Location", f"{req.base_url}{_PATH}/{erasure_id}")
        reply(req, resp, await self._erasures.report(project, erasure_id), 202)

    async def get(self, req: Request, resp: Response, erasure_id: str) -> None:
        req.principal.require_whole_project()
        reply(req, resp, await self._erasures.report(req.principal.project, erasure_id))
