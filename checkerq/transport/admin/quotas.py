"""A project's quotas, and what it uses."""

from falcon.asgi import Response
from msgspec.structs import asdict

from checkerq.config.settings import MAX_QUOTA, UNLIMITED, Quota
from checkerq.core import audit
from checkerq.transport.admin.projects import project_in
from checkerq.transport.shared.jsonapi import JsonApi, reply
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route, for_operators
from checkerq.validation import Schema, fields, integer, or_null

_NAMES = Quota.__struct_fields__
_CHANGES = Schema(
    fields(dict.fromkeys(_NAMES, or_null(integer(UNLIMITED, MAX_QUOTA))), closed=True)
)


class Quotas:
    def __init__(self, api: JsonApi) -> None:
        self._api, self._quotas, self._store = api, api.core.quotas, api.core.store

    def routes(self, prefix: str) -> list[Route]:
        quota = f"{prefix}/quota/{{project}}"
        return for_operators(
            Route("GET", quota, self.get, "quota.get", "quota"),
            Route("PATCH", quota, self.set, "quota.set", "quota", body=_CHANGES),
            Route("DELETE", quota, self.reset, "quota.reset", "quota"),
        )

    async def get(self, req: Request, resp: Response, project: str) -> None:
        name = project_in(project)
        overrides, used = await self._quotas.overrides(name), await self._store.usage(name, True)
        document = {
            "limits": asdict(self._api.config.quotas) | overrides,
            "overrides": overrides,
            "used": {"queues": await self._store.count_queues(name), **asdict(used)},
        }
        reply(req, resp, document)

    async def set(self, req: Request, resp: Response, project: str) -> None:
        given = await self._api.checked(req, _CHANGES)
        changes = {name: None if value is None else int(value) for name, value in given.items()}
        audit.note(changes=changes)
        await self._quotas.override(project_in(project), changes)
        resp.status = 204

    async def reset(self, req: Request, resp: Response, project: str) -> None:
        await self._quotas.override(project_in(project), dict.fromkeys(_NAMES))
        resp.status = 204
