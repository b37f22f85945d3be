"""Decides who is calling before any responder runs."""

from checkerq.auth import Principal, check_project
from checkerq.auth.loopback import check_local
from checkerq.errors import Invalid
from checkerq.transport.request import Request
from checkerq.transport.routes import Protocol, Route


async def admit(req: Request, protocol: Protocol, route: Route) -> None:
    check_local(req.authority, req.get_header("Origin"))
    if route.tenant:
        project = req.get_header("X-Project-Id", default=protocol.default_project)
        if project is None:
            raise Invalid("The X-Project-Id header is required.", code="missing_header")
        req.principal = Principal(check_project(project, "X-Project-Id"))
