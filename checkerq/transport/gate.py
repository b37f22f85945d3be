"""Decides who is calling before any responder runs."""

from functools import lru_cache

from checkerq.auth import Principal, check_project
from checkerq.auth.loopback import check_local
from checkerq.errors import Invalid
from checkerq.transport.request import Request
from checkerq.transport.routes import Protocol, Route


async def admit(req: Request, protocol: Protocol, route: Route) -> None:
    origin = req.raw.get(b"origin")
    check_local(req.authority, None if origin is None else origin.decode("latin-1"))
    if route.tenant:
        req.principal = _anyone(req.raw.get(b"x-project-id"), protocol.default_project)


@lru_cache(maxsize=1024)
def _anyone(header: bytes | None, default: str | None) -> Principal:
    project = default if header is None else header.decode("latin-1")
    if project is None:
        raise Invalid("The X-Project-Id header is required.", code="missing_header")
    return Principal(check_project(project, "X-Project-Id"))
