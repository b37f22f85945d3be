"""Routes as data. The router and the home documents are both built from them."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from falcon.asgi import Response

from checkerq.auth.principal import Principal
from checkerq.errors import Error
from checkerq.transport.shared.description import Description
from checkerq.transport.shared.query import Query
from checkerq.transport.shared.request import Request
from checkerq.validation import Definition, Schema

_UNSAFE_GETS = {"lease.create", "xqueue.logout"}
"""XQueue uses GET to take a lease and to log out."""


@dataclass(frozen=True)
class Route:
    method: str
    template: str
    responder: Callable[..., Awaitable[None]]
    name: str
    """What it does, such as "queues.list". Protocols that do the same thing share a name."""
    rel: str | None = None
    """Its relation in the home document. Routes with the same template may share a relation."""
    query: Query | None = None
    body: Schema | None = None
    media: str = "application/json"
    """The media type of the request body."""
    also: Mapping[str, Query] = field(default_factory=dict)
    """More relations for the home document, each with the query parameters that select it."""
    admin: bool = False
    """Whether it is for operators, and so absent when `admin_mode` is off."""
    websocket: Callable[..., Awaitable[None]] | None = None
    """Answers in place of `responder` when the client asks for a WebSocket."""
    signed: bool = False
    """Whether a signature in the URL authorises the call, so that any web page may make it."""
    tenant: bool = True
    """Whether it acts within a project."""


def for_operators(*routes: Route) -> list[Route]:
    """Marks routes that concern the whole server."""
    return [replace(route, admin=True, tenant=False) for route in routes]


@dataclass(frozen=True)
class Protocol:
    prefix: str
    routes: Sequence[Route]
    statuses: Mapping[type[Error], int]
    """The status for each kind of error. The most specific class decides."""
    describe: Callable[[], Description] = field(kw_only=True)
    """Builds what `/openapi.json` says about the routes."""
    default_project: str | None = None
    """The project that an open server uses when the caller names none."""
    normalise: Callable[[str], str] | None = None
    """Rewrites a path under the prefix before it is routed."""
    headers: Mapping[str, Definition] = field(default_factory=dict)
    """The headers that are required by every route that acts within a project."""
    session: Callable[[Request], Awaitable[Principal]] | None = None
    """Identifies a caller that sent no token. If it is set, Basic credentials are not read."""
    presigned: Callable[[Request], Awaitable[Principal]] | None = None
    """Identifies a caller that sent a URL-Signature header."""
    refuse: Callable[[Request, Response, Error], Awaitable[None]] | None = None
    """Renders a refusal, for a protocol that does not use the usual JSON error."""
    knows_owners: bool = False
    """Whether it keeps an owner's account to that owner's submissions. Others refuse one."""

    def served_routes(self) -> list[Route]:
        """The routes, and a HEAD for each safe GET that has none. Falcon leaves out the body."""
        declared = {route.template for route in self.routes if route.method == "HEAD"}
        safe = [r for r in self.routes if r.method == "GET" and r.name not in _UNSAFE_GETS]
        heads = [
            replace(r, method="HEAD", websocket=None) for r in safe if r.template not in declared
        ]
        return [*self.routes, *heads]
