"""The monitor and the file server as one Falcon application."""

from types import SimpleNamespace
from typing import Any

import falcon.asgi
from falcon.asgi import Response, WebSocket

from checkerq.config import Config
from checkerq.errors import Error, NotFound
from checkerq.transport.recodex.fileserver import FileServer
from checkerq.transport.recodex.jobs import Jobs
from checkerq.transport.recodex.monitor import Monitor
from checkerq.transport.shared import refusals
from checkerq.transport.shared.request import Request


class _SocketsToMonitor:
    """ReCodEx's monitor ignores the path. Its API gives browsers `/ws` by default."""

    async def process_request_ws(self, req: Request, ws: WebSocket) -> None:
        req.path = "/"


def create_app(jobs: Jobs, config: Config, lifespan: Any) -> falcon.asgi.App[Any, Any]:
    app = falcon.asgi.App(request_type=Request, middleware=[lifespan, _SocketsToMonitor()])
    app.add_error_handler((Exception, falcon.HTTPError), _refuse)
    app.add_route("/", Monitor(jobs))
    for template, responders in FileServer(jobs, config).routes():
        app.add_route(template, SimpleNamespace(**responders))
    return app


async def _refuse(
    req: Request, resp: Response | None, error: Exception, params: Any, ws: WebSocket | None = None
) -> None:
    if isinstance(error, falcon.HTTPNotFound):
        error = NotFound("There is no such route.")
    if resp is not None:
        refusals.refuse(req, resp, error, refusals.STATUSES)
    elif ws is not None and isinstance(error, Error):
        await ws.close(4000 + refusals.status_of(error, refusals.STATUSES), error.code)
    elif ws is not None:
        await refusals.fail_socket(req, ws, error)
