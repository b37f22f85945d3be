"""Which routes leave a record in the audit trail. The others pay nothing for it."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any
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
_IF_NOTED = frozenset(
    {
        "queue.put",
        "submission.cancel",
        "submissions.regrade",
        "owner.erase",
        "message.delete",
        "messages.delete",
    }
)
"""These are recorded only if something calls `audit.note`. A dry run, for example, does not."""
_LONGEST_NAME = 256
_NAMES = {"queue_name": "queue", "submission_id": "submission", "message_id": "submission"}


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
    always = route.name not in _IF_NOTED

    async def record(req: Request, params: dict[str, str], notes: dict[str, Any]) -> None:
        named = {_NAMES.get(k, k): unquote(v)[:_LONGEST_NAME] for k, v in params.items()}
        details, who = named | notes, req.principal
        project = details.pop("project", who.project if route.tenant else "")
        await trail.record(route.name, project, who.account, proxies.client_address(req), details)

    async def respond(req: Request, resp: Response, **params: str) -> None:
        with audit.TakingNotes() as notes:
            try:
                await route.responder(req, resp, **params)
            except Unavailable:
                # Storage failed, so the change may or may not have been made.
                if always or notes:
                    await record(req, params, notes | {"uncertain": True})
                raise
        if always or notes:
            await record(req, params, notes)

    return respond
