"""Projects: seeing, suspending and removing them."""

from falcon.asgi import Response

from checkerq.auth.principal import MAX_PROJECT_LENGTH, check_project
from checkerq.core import audit
from checkerq.tenancy import Tenancy
from checkerq.tenancy.removal import ACTION
from checkerq.transport.shared.jsonapi import JsonApi, reply
from checkerq.transport.shared.query import BOOLEAN, Query, default
from checkerq.transport.shared.request import Request, path_text
from checkerq.transport.shared.routes import Route, for_operators
from checkerq.validation import Schema, fields, integer, or_null, text

_DETAIL = {"detailed": default(BOOLEAN, True)}
_PAGING = Query(marker=text(MAX_PROJECT_LENGTH), limit=default(integer(1, 1000), 50), **_DETAIL)
_SHOWING = Query(**_DETAIL)
_SUSPENSION = Schema(fields({"reason": or_null(text(500))}, closed=True))


class Projects:
    def __init__(self, api: JsonApi, tenancy: Tenancy) -> None:
        self._api, self._overview = api, tenancy.overview
        self._suspension, self._removals = tenancy.suspension, tenancy.removals

    def routes(self, prefix: str) -> list[Route]:
        # The name comes last in each path, because it may hold slashes.
        one, suspension, removal = (
            f"{prefix}/{noun}/{{project}}" for noun in ("project", "suspension", "removal")
        )
        return for_operators(
            Route("GET", f"{prefix}/project", self.page, "projects.list", "projects", _PAGING),
            Route("GET", one, self.get, "project.show", "project", _SHOWING),
            Route(
                "PUT", suspension, self.suspend, "project.suspend", "suspension", body=_SUSPENSION
            ),
            Route("DELETE", suspension, self.resume, "project.resume", "suspension"),
            Route("DELETE", one, self.remove, ACTION, "project-remove"),
            Route("GET", removal, self.removal, "removal.get", "removal"),
        )

    async def page(self, req: Request, resp: Response) -> None:
        query, known = _PAGING.read(req), await self._overview.projects()
        names = [name for name in known if name > query.get("marker", "")][: query["limit"]]
        if query["detailed"]:
            await self._api.core.tally.save()
            rows = [await self._overview.describe(name, known[name]) for name in names]
        else:
            rows = [await self._overview.state(name) for name in names]
        reply(req, resp, {"projects": rows})

    async def get(self, req: Request, resp: Response, project: str) -> None:
        accounts = await self._overview.require(name := project_in(project))
        if _SHOWING.read(req)["detailed"]:
            await self._api.core.tally.save()
            document = await self._overview.describe(name, accounts)
        else:
            document = await self._overview.state(name)
        if deadlines := await self._overview.deadlines(name):
            document["deadlines"] = deadlines
        reply(req, resp, document)

    async def suspend(self, req: Request, resp: Response, project: str) -> None:
        given = await self._api.checked(req, _SUSPENSION)
        await self._overview.require(name := project_in(project))
        audit.note(**{field: value for field, value in given.items() if value})
        await self._suspension.suspend(name, given.get("reason") or "")
        resp.status = 204

    async def resume(self, req: Request, resp: Response, project: str) -> None:
        await self._overview.require(name := project_in(project))
        await self._suspension.resume(name)
        resp.status = 204

    async def remove(self, req: Request, resp: Response, project: str) -> None:
        await self._overview.require(name := project_in(project))
        await self._removals.request(name)
        reply(req, resp, await self._removals.report(name), 202)

    async def removal(self, req: Request, resp: Response, project: str) -> None:
        reply(req, resp, await self._removals.report(project_in(project)))


def project_in(segment: str) -> str:
    return check_project(path_text(segment, "project"), "project")
