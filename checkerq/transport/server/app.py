"""Assembles the protocols into one Falcon application."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any
from urllib.parse import urlsplit

import falcon.asgi
from falcon.asgi import Response, WebSocket
from falcon.routing import CompiledRouter

from checkerq import memory
from checkerq.core.uploads import IN_MEMORY_BYTES, Spool, Upload
from checkerq.errors import Error, Unavailable
from checkerq.transport.server import compression
from checkerq.transport.server.tracing import Tracer
from checkerq.transport.shared import refusals
from checkerq.transport.shared.gate import Gate
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Protocol, Route

Responder = Callable[..., Awaitable[None]]


def create_app(
    protocols: Sequence[Protocol], gate: Gate, budget: memory.Budget, lifespan: object
) -> falcon.asgi.App[Any, Any]:
    """`lifespan` has Falcon's `process_startup` and `process_shutdown`."""
    middleware: list[Any] = [lifespan]
    router = _Router(protocols, urlsplit(gate.config.public_url).path.rstrip("/"))
    app = falcon.asgi.App(request_type=Request, middleware=middleware, router=router)
    app.req_options.keep_blank_qs_values = False
    tracer = Tracer(gate.config.access_log)
    app.add_error_handler((Exception, falcon.HTTPError), partial(_refuse, gate, tracer))
    for protocol in protocols:
        resources: defaultdict[str, dict[str, Responder]] = defaultdict(dict)
        sharing: defaultdict[str, list[Route]] = defaultdict(list)
        for route in protocol.served_routes():
            sharing[route.template].append(route)
            resources[route.template][f"on_{route.method.lower()}"] = _guarded(
                gate, tracer, budget, protocol, route
            )
            if route.websocket is not None:
                socket = _guarded_socket(gate, protocol, route, route.websocket)
                resources[route.template]["on_websocket"] = socket
        for template, responders in resources.items():
            responders.setdefault("on_options", gate.origins.preflight(sharing[template]))
            app.add_route(template, SimpleNamespace(**responders))
    return app


def _guarded(
    gate: Gate, tracer: Tracer, budget: memory.Budget, protocol: Protocol, route: Route
) -> Responder:
    """Adds the steps that every route shares. One closure costs less than middleware."""

    async def respond(req: Request, resp: Response, **params: str) -> None:
        started = tracer.begin(req, resp)
        gate.origins.label(req, resp, signed=route.signed)
        with memory.Reservation(budget) as reservation:
            try:
                await gate.admit(req, protocol, route)
                await route.responder(req, resp, **params)
            except Exception as error:
                if isinstance(error, Unavailable) and error.code == Unavailable.code:
                    reservation.fail_waiters(error)
                reservation.release()
                if protocol.refuse is not None and isinstance(error, Error):
                    await protocol.refuse(req, resp, error)
                else:
                    refusals.refuse(req, resp, error, protocol.statuses)
                if resp.status == 401 and (challenge := gate.challenge(req)):
                    resp.set_header("WWW-Authenticate", challenge)
            if resp.data and len(resp.data) >= compression.MIN_BYTES:
                await compression.compress(req, resp, resp.data)
                if len(resp.data) > IN_MEMORY_BYTES and req.method != "HEAD":
                    await _send_from_disk(resp, resp.data)
        tracer.end(req, resp, protocol.prefix, route.name, started)

    return respond


async def _send_from_disk(resp: Response, data: bytes) -> None:
    """Then a client that reads slowly holds no memory. With a full disk, nothing changes."""
    spool = Spool()
    try:
        resp.stream = spool.stream(await spool.add("", Upload.of("", data).chunks()))
    except Unavailable:
        spool.close()
    else:
        resp.data, resp.content_length = None, len(data)


def _guarded_socket(gate: Gate, protocol: Protocol, route: Route, speak: Responder) -> Responder:
    async def respond(req: Request, ws: WebSocket, **params: str) -> None:
        with suppress(falcon.WebSocketDisconnected):
            try:
                await gate.admit(req, protocol, route)
                await speak(req, ws, **params)
            except Error as error:
                # A page is not told why a handshake failed, but does see a close code.
                if ws.unaccepted:
                    await ws.accept()
                await ws.close(4000 + refusals.status_of(error, protocol.statuses), error.code)

    return respond


async def _refuse(
    gate: Gate,
    tracer: Tracer,
    req: Request,
    resp: Response | None,
    error: Exception,
    params: Any,
    ws: WebSocket | None = None,
) -> None:
    """For what fails outside any route, and on WebSockets."""
    if resp is not None:
        started = tracer.begin(req, resp)
        gate.origins.label(req, resp)
        refusals.refuse(req, resp, error, refusals.STATUSES)
        tracer.end(req, resp, "/", "unrouted", started)
    elif ws is not None:
        await refusals.fail_socket(req, ws, error)


class _Router(CompiledRouter):
    def __init__(self, protocols: Sequence[Protocol], public_prefix: str) -> None:
        super().__init__()
        self._public_prefix = public_prefix
        self._rewrites = [(p.prefix, p.normalise) for p in protocols if p.normalise]

    def find(self, uri: str, req: Any = None) -> Any:
        found = self._find_route(uri)
        # A front proxy may pass the public path on, or strip its prefix.
        if (
            found is None
            and self._public_prefix
            and f"{uri}/".startswith(f"{self._public_prefix}/")
        ):
            return self._find_route(uri.removeprefix(self._public_prefix) or "/")
        return found

    def _find_route(self, uri: str) -> Any:
        for prefix, normalise in self._rewrites:
            if uri.startswith(prefix):
                uri = normalise(uri)
        return CompiledRouter.find(self, uri)
