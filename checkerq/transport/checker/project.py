"""The project's own settings: its events queue, and the key that signs its webhooks."""

from falcon.asgi import Response
from msgspec.structs import replace

from checkerq.core import audit
from checkerq.core.names import MAX_QUEUE_NAME, check_queue_name
from checkerq.grading.links import PREFIX
from checkerq.transport.checker.api import Api
from checkerq.transport.shared.jsonapi import reply
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.validation import Schema, fields, or_null, text

_SETTINGS = Schema(
    fields({"events_queue": or_null(text(MAX_QUEUE_NAME))}, required=["events_queue"], closed=True)
)


class Project:
    def __init__(self, api: Api) -> None:
        self._api, self._projects = api, api.core.projects

    def routes(self) -> list[Route]:
        project, key = f"{PREFIX}/project", f"{PREFIX}/project/signing-key"
        return [
            Route("GET", project, self.get, "project.get", "project"),
            Route("PATCH", project, self.update, "project.update", "project", body=_SETTINGS),
            Route("GET", key, self.signing_key, "signing-key.get", "signing-key"),
            Route("POST", key, self.rotate, "signing-key.rotate", "signing-key"),
        ]

    async def get(self, req: Request, resp: Response) -> None:
        who = req.principal
        project = await self._projects.get(who.project)
        document = {"name": who.project, "roles": sorted(who.roles)}
        closed = {"state": project.state} if project.is_closed else {}
        reply(req, resp, {**document, "events_queue": project.events_queue, **closed})

    async def update(self, req: Request, resp: Response) -> None:
        req.principal.require_whole_project()
        name = (await self._api.checked(req, _SETTINGS))["events_queue"]
        name = name and check_queue_name(name)
        audit.note(changes={"events_queue": name})
        await self._projects.edit(req.principal.project, lambda old: old.with_events_queue(name))
        resp.status = 204

    async def signing_key(self, req: Request, resp: Response) -> None:
        req.principal.require_whole_project()
        resp.set_header("Cache-Control", "no-store")
        reply(req, resp, {"key": await self._api.outbox.webhooks.secret(req.principal.project)})

    async def rotate(self, req: Request, resp: Response) -> None:
        req.principal.require_whole_project()
        await self._projects.edit(
            req.principal.project, lambda old: replace(old, key_generation=old.key_generation + 1)
        )
        await self.signing_key(req, resp)
