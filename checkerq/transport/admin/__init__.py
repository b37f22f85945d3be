"""What operators can do that Zaqar's API has no routes for."""

import re

from checkerq.auth import accounts
from checkerq.auth.principal import DEFAULT_PROJECT
from checkerq.auth.removal import AccountRemoval
from checkerq.config import Config
from checkerq.core import Core
from checkerq.tenancy import Tenancy
from checkerq.transport.admin.accounts import Accounts
from checkerq.transport.admin.description import describe
from checkerq.transport.admin.moves import Moves
from checkerq.transport.admin.oversight import Oversight
from checkerq.transport.admin.projects import Projects
from checkerq.transport.admin.quotas import Quotas
from checkerq.transport.shared.home import with_home
from checkerq.transport.shared.jsonapi import MEDIA_TYPES, JsonApi
from checkerq.transport.shared.refusals import STATUSES
from checkerq.transport.shared.routes import Protocol

PREFIX = "/admin/v1"
_NAME_IN_PATH = re.compile(
    rf"(?<=^{PREFIX}/queue/).+(?=/move$)|"
    + "|".join(
        rf"(?<=^{PREFIX}/{noun}/).+" for noun in ("quota", "project", "suspension", "removal")
    )
)


def protocol(
    core: Core, known: accounts.Accounts, removal: AccountRemoval, tenancy: Tenancy, config: Config
) -> Protocol:
    api = JsonApi(core, config)
    resources = (
        Moves(api),
        Accounts(api, known, removal),
        Quotas(api),
        Projects(api, tenancy),
        Oversight(api, tenancy),
    )
    routes = [route for resource in resources for route in resource.routes(PREFIX)]
    return Protocol(
        PREFIX,
        with_home(PREFIX, routes, MEDIA_TYPES[:1]),
        STATUSES,
        DEFAULT_PROJECT,
        _normalise,
        describe=describe,
    )


def _normalise(path: str) -> str:
    """Encode the slashes in a queue's or a project's name, which a front proxy may have decoded."""
    return _NAME_IN_PATH.sub(lambda name: name[0].replace("/", "%2F"), path)
