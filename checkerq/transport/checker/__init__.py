"""edX's Checker API."""

from falcon.asgi import Response

from checkerq.auth.principal import DEFAULT_PROJECT
from checkerq.config import Config
from checkerq.core import Core
from checkerq.grading import Grader
from checkerq.transport.checker import paths
from checkerq.transport.checker.api import Api
from checkerq.transport.checker.leases import Leases
from checkerq.transport.checker.queues import Queues
from checkerq.transport.checker.submissions import Submissions
from checkerq.transport.home import send_home
from checkerq.transport.jsonapi import MEDIA_TYPES
from checkerq.transport.refusals import STATUSES
from checkerq.transport.request import Request
from checkerq.transport.routes import Protocol, Route


def protocol(core: Core, grader: Grader, config: Config) -> Protocol:
    api = Api(core, grader, config)
    resources = (Queues(api), Submissions(api), Leases(api))
    routes = [route for resource in resources for route in resource.routes()]

    async def home(req: Request, resp: Response) -> None:
        send_home(req, resp, routes, MEDIA_TYPES)

    routes.append(Route("GET", paths.PREFIX, home, "home.get", tenant=False))
    return Protocol(paths.PREFIX, routes, STATUSES, DEFAULT_PROJECT, paths.normalise)
