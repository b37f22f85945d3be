"""OpenStack Zaqar's API."""

from checkerq import errors
from checkerq.config import Config
from checkerq.core import Core
from checkerq.transport.refusals import STATUSES
from checkerq.transport.routes import Protocol
from checkerq.transport.zaqar.api import Api
from checkerq.transport.zaqar.claims import Claims
from checkerq.transport.zaqar.discovery import Home, Versions
from checkerq.transport.zaqar.flavors import Flavors
from checkerq.transport.zaqar.health import Health
from checkerq.transport.zaqar.messages import Messages
from checkerq.transport.zaqar.pools import Pools
from checkerq.transport.zaqar.queues import Queues

# python-zaqarclient takes 413, 415 and 429 for success, and the message would be lost.
_STATUSES = {**STATUSES, errors.TooLarge: 400, errors.UnsupportedMedia: 400, errors.Throttled: 503}


def protocols(core: Core, config: Config) -> list[Protocol]:
    api = Api("/v1.1", core, config)
    resources = (Queues(api), Messages(api), Claims(api), Health(api), Pools(api), Flavors(api))
    routes = [route for resource in resources for route in resource.routes()]
    routes = [route for route in routes if config.admin_mode or not route.admin]
    routes += Home(api, routes).routes()
    return [
        Protocol("/", Versions().routes(), _STATUSES),
        Protocol(api.prefix, routes, _STATUSES),
    ]
