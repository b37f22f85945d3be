"""OpenStack Zaqar's API. v1.1 and v2 are the same resources, and v2 has a few more."""

from checkerq import errors
from checkerq.auth.accounts import Accounts
from checkerq.config import Config
from checkerq.core import Core
from checkerq.delivery import Outbox
from checkerq.transport.shared.home import with_home
from checkerq.transport.shared.refusals import STATUSES
from checkerq.transport.shared.routes import Protocol, Route
from checkerq.transport.zaqar.api import MEDIA_TYPES, V1, V2, Api
from checkerq.transport.zaqar.claims import Claims
from checkerq.transport.zaqar.clearing import Clearing
from checkerq.transport.zaqar.discovery import topic_routes, version_route
from checkerq.transport.zaqar.flavors import Flavors
from checkerq.transport.zaqar.health import Health
from checkerq.transport.zaqar.messages import Messages
from checkerq.transport.zaqar.pools import Pools
from checkerq.transport.zaqar.queues import Queues
from checkerq.transport.zaqar.sharing import Sharing
from checkerq.transport.zaqar.subscriptions import Subscriptions

# python-zaqarclient takes 413, 415 and 429 for success, and the message would be lost.
_STATUSES = {**STATUSES, errors.TooLarge: 400, errors.UnsupportedMedia: 400, errors.Throttled: 503}
_HEADERS = {"Client-ID": {"type": "string", "format": "uuid"}}


def protocols(core: Core, outbox: Outbox, accounts: Accounts, config: Config) -> list[Protocol]:
    v1, v2 = Api(V1, core, outbox, config), Api(V2, core, outbox, config)
    sharing = Sharing(v2, accounts)
    more = [*sharing.routes(), *Clearing(v2).routes(), *Subscriptions(v2, sharing).routes()]
    more += topic_routes()
    return [
        Protocol("/", [version_route()], _STATUSES),
        Protocol(V1, _routes(v1, []), _STATUSES, headers=_HEADERS),
        Protocol(V2, _routes(v2, more), _STATUSES, headers=_HEADERS, presigned=sharing.principal),
    ]


def _routes(api: Api, more: list[Route]) -> list[Route]:
    resources = (Queues(api), Messages(api), Claims(api), Health(api), Pools(api), Flavors(api))
    routes = [route for resource in resources for route in resource.routes()] + more
    routes = [route for route in routes if api.config.admin_mode or not route.admin]
    return with_home(api.prefix, routes, list(MEDIA_TYPES.values()))
