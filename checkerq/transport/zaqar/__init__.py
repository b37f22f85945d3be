"""OpenStack Zaqar's API. v1.1 and v2 are the same resources, and v2 has a few more."""

from functools import partial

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
from checkerq.transport.zaqar.description import describe, describe_versions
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
# With the format "uuid", openapi-python-client makes a client that fails to send the header.
_CLIENT_ID = {
    "type": "string",
    "pattern": "^([0-9a-fA-F]{32}|[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12})$",
    "description": "A UUID that stays the same for one client.",
}
_HEADERS = {"Client-ID": _CLIENT_ID}


def protocols(core: Core, outbox: Outbox, accounts: Accounts, config: Config) -> list[Protocol]:
    v1, v2 = Api(V1, core, outbox, config), Api(V2, core, outbox, config)
    sharing = Sharing(v2, accounts)
    more = [*sharing.routes(), *Clearing(v2).routes(), *Subscriptions(v2, sharing).routes()]
    more += topic_routes()
    return [
        Protocol("/", [version_route()], _STATUSES, describe=describe_versions),
        Protocol(
            V1, _routes(v1, []), _STATUSES, headers=_HEADERS, describe=partial(describe, v2=False)
        ),
        Protocol(
            V2,
            _routes(v2, more),
            _STATUSES,
            headers=_HEADERS,
            presigned=sharing.principal,
            describe=partial(describe, v2=True),
        ),
    ]


def _routes(api: Api, more: list[Route]) -> list[Route]:
    resources = (Queues(api), Messages(api), Claims(api), Health(api), Pools(api), Flavors(api))
    routes = [route for resource in resources for route in resource.routes()] + more
    routes = [route for route in routes if api.config.admin_mode or not route.admin]
    return with_home(api.prefix, routes, list(MEDIA_TYPES.values()))
