"""Routes as data. The router and the home documents are both built from them."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from falcon.asgi import Response

from checkerq.auth.principal import Principal
from checkerq.errors import Error
from checkerq.transport.shared.query import Query
from checkerq.transport.shared.request import Request
from checkerq.validation import Definition, Schema


@dataclass(frozen=True)
class Route:
    method: str
    template: str
    responder: Callable[..., Awaitable[None]]
    name: str
    """What it does, such as "queues.list". Protocols that do the same thing share a name."""
    rel: str | None = None
    """Its relation in the home document. Routes with one template may share one."""
    query: Query | None = None
    body: Schema | None = None
    media: str = "application/json"
    """The body's."""
    also: Mapping[str, Query] = field(default_factory=dict)
    """Further relations, for what it does when given other parameters."""
    admin: bool = False
    """Whether it is for operators, and so absent when `admin_mode` is off."""
    websocket: Callable[..., Awaitable[None]] | None = None
    """Answers instead when the request asks to upgrade."""
    signed: bool = False
    """Whether its URL is its credential, so that any web page may use it."""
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
    default_project: str | None = None
    """The project of a caller that names none on an open server."""
    normalise: Callable[[str], str] | None = None
    """Rewrites a path under the prefix before it is routed."""
    headers: Mapping[str, Definition] = field(default_factory=dict)
    """Those that its routes within a project require."""
    session: Callable[[Request], Awaitable[Principal]] | None = None
    """Identifies a caller that sent no token, in place of Basic credentials."""
    presigned: Callable[[Request], Awaitable[Principal]] | None = None
    """Identifies a caller that sent a URL-Signature header."""
    refuse: Callable[[Request, Response, Error], Awaitable[None]] | None = None
    """Renders a refusal, if the usual JSON error will not do."""
