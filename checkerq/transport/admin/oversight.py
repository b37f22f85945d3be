"""Views across all projects: what needs attention, where a submission is, and the audit trail."""

import msgspec
from falcon.asgi import Response

from checkerq.auth.principal import MAX_PROJECT_LENGTH
from checkerq.tenancy import Tenancy
from checkerq.transport.shared.jsonapi import JsonApi, reply
from checkerq.transport.shared.query import Query, default
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route, for_operators
from checkerq.validation import integer, text

_AUDIT = Query(
    project=text(MAX_PROJECT_LENGTH), marker=text(64), limit=default(integer(1, 200), 50)
)


class Oversight:
    def __init__(self, api: JsonApi, tenancy: Tenancy) -> None:
        self._core, self._tenancy = api.core, tenancy

    def routes(self, prefix: str) -> list[Route]:
        submission = f"{prefix}/submission/{{submission_id}}"
        return for_operators(
            Route("GET", f"{prefix}/attention", self.attention, "attention.get", "attention"),
            Route("GET", submission, self.find, "submission.find", "submission"),
            Route("GET", f"{prefix}/audit", self.audit, "audit.list", "audit", _AUDIT),
        )

    async def attention(self, req: Request, resp: Response) -> None:
        reply(req, resp, {"troubles": await self._tenancy.attention.troubles()})

    async def find(self, req: Request, resp: Response, submission_id: str) -> None:
        key = await self._tenancy.overview.find(submission_id)
        reply(req, resp, {"id": submission_id, "project": key.project, "queue": key.name})

    async def audit(self, req: Request, resp: Response) -> None:
        query = _AUDIT.read(req)
        marker, limit = query.get("marker", ""), query["limit"]
        page = await self._core.audit.page(query.get("project"), marker, limit)
        records = [
            {
                "at": int(record.at),
                "account": record.account or None,
                "address": record.address or None,
                "action": record.action,
                "project": record.project or None,
                "details": msgspec.Raw(record.details),
            }
            for _, record in page
        ]
        reply(
            req, resp, {"records": records, "marker": page[-1][0] if len(page) == limit else None}
        )
