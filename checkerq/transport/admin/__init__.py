"""What operators can do that Zaqar's API has no routes for."""

from checkerq.auth import accounts
from checkerq.auth.principal import DEFAULT_PROJECT
from checkerq.config import Config
from checkerq.core import Core
from checkerq.transport.admin.accounts import Accounts
from checkerq.transport.admin.moves import Moves
from checkerq.transport.admin.quotas import Quotas
from checkerq.transport.shared.home import with_home
from checkerq.transport.shared.jsonapi import MEDIA_TYPES, JsonApi
from checkerq.transport.shared.refusals import STATUSES
from checkerq.transport.shared.routes import Protocol

PREFIX = "/admin/v1"


def protocol(core: Core, known: accounts.Accounts, config: Config) -> Protocol:
    api = JsonApi(core, config)
    resources = (Moves(api), Accounts(api, known), Quotas(api))
    routes = [route for resource in resources for route in resource.routes(PREFIX)]
    return Protocol(PREFIX, with_home(PREFIX, routes, MEDIA_TYPES[:1]), STATUSES, DEFAULT_PROJECT)
