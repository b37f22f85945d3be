"""What operators can do that Zaqar's API has no routes for."""

from falcon.asgi import Response

from checkerq.auth import accounts
from checkerq.auth.principal import DEFAULT_PROJECT
from checkerq.config import Config
from checkerq.core import Core
from checkerq.transport.admin.accounts import Accounts
from checkerq.transport.admin.moves import Moves
from checkerq.transport.admin.quotas import Quotas
from checkerq.transport.shared.home import send_home
from checkerq.transport.shared.jsonapi import MEDIA_TYPES, JsonApi
from checkerq.transport.shared.refusals import STATUSES
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Protocol, Route

PREFIX = "/admin/v1"


def protocol(core: Core, known: accounts.Accounts, config: Config) -> Protocol:
    api = JsonApi(core, config)
    resources = (Moves(api), Accounts(api, known), Quotas(api))
    routes = [route for resource in resources for route in resource.routes(PREFIX)]

    async def home(req: Request, resp: Response) -> None:
        send_home(req, resp, routes, MEDIA_TYPES[:1])

    routes.append(Route("GET", PREFIX, home, "home.get", tenant=False))
    return Protocol(PREFIX, routes, STATUSES, DEFAULT_PROJECT)
