"""Warnings about settings that are safe for one project, and not for several."""

import time
from urllib.parse import urlsplit

from checkerq.auth.accounts import Accounts
from checkerq.auth.principal import Role
from checkerq.config import Config
from checkerq.config.forms import split_login
from checkerq.config.settings import UNLIMITED
from checkerq.core.quotas import Quotas
from checkerq.errors import quoted
from checkerq.storage import Store

_NEEDED_QUOTAS = ("messages", "bytes", "requests_per_second")


async def tenancy_warnings(config: Config, store: Store) -> list[str]:
    projects = await _projects(store)
    if len(projects) < 2:
        return []
    warnings = []
    quotas = Quotas(store, config.quotas, time.time)
    for project in projects:
        own = await quotas.overrides(project)
        if unlimited := [
            name
            for name in _NEEDED_QUOTAS
            if getattr(config.quotas, name) == UNLIMITED and name not in own
        ]:
            warnings.append(
                f"There are {len(projects)} projects, and one of them, such as {quoted(project)}, "
                f"can fill the disk or slow the others. Set these under [quotas], where they are "
                f"unlimited: {', '.join(unlimited)}."
            )
            break
    for owner, url in map(split_login, config.delivery.credentials):
        if owner is None:
            warnings.append(
                f"Each of the {len(projects)} projects can use the login for "
                f"{urlsplit(url).hostname} in delivery.credentials. Put PROJECT= in front of it "
                "to keep it to one."
            )
    return warnings


async def _projects(store: Store) -> list[str]:
    """Those with a queue or an account. An admin's own project counts only if it has a queue."""
    found = set(await store.directory.projects())
    async for account in Accounts(store.catalogue, time.time).every():
        if Role.ADMIN not in account.principal.roles:
            found.add(account.principal.project)
    return sorted(found)
