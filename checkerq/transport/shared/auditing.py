"""Which routes leave a record in the audit trail. The others pay nothing for it."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from urllib.parse import unquote

from falcon.asgi import Response

from checkerq.core import audit
from checkerq.errors import Unavailable
from checkerq.transport.shared.proxies import Proxies
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Protocol, Route

_ALWAYS = frozenset(
    {"queue.delete", "queue.purge", "project.update", "signing-key.rotate", "deliveries.resend"}
)
"""Beside these, every change that is made through a route for operators is recorded."""
_IF_NOTED = frozenset({"queue.put", "submission.cancel", "submissions.regrade", "owner.erase"})
"""These are recorded only if something calls `audit.note`. A dry run, for example, does not."""
_LONGEST_NAME = 256
_NAMES = {"queue_name": "queue", "submission_id": "submission"}


def audited(protocol: Protocol, trail: audit.AuditTrail, proxies: Proxies) -> Protocol:
    routes = [
        replace(route, responder=_recording(route, trail, proxies)) if is_audited(route) else route
        for route in protocol.routes
    ]
    return replace(protocol, routes=routes)


def is_audited(route: Route) -> bool:
    changes = route.method not in ("GET", "HEAD")
    return changes and (route.admin or route.name in _ALWAYS | _IF_NOTED)


def _recording(
    route: Route, trail: audit.AuditTrail, proxies: Proxies
) -> Callable[..., Awaitable[None]]:
    async def respond(req: Request, resp: Response, **params: str) -> None:
        async def record(**more: object) -> None:
            if notes or route.name not in _IF_NOTED:
                named = {_NAMES.get(k, k): unquote(v)[:_LONGEST_NAME] for k, v in params.items()}
                details, who = named | notes | more, req.principal
                project = str(details.pop("project", who.project if route.tenant else ""))
                address = proxies.client_address(req)
                await trail.record(route.name, project, who.account, address, details)

        with audit.taking_notes() as notes:
            try:
                await route.responder(req, resp, **params)
            except Unavailable:
                # Storage failed, so the change may or may not have been made.
                await record(uncertain=True)
                raise
        await record()

    return respond
