"""The accounts of a run, and a client that keeps making calls that it has no right to make."""

import asyncio
import time
from collections.abc import Iterable

from checkerq.auth.accounts import Accounts
from checkerq.auth.principal import Role
from checkerq.cli.local import opened
from tools.chaos.client import Client
from tools.chaos.history import Call, Kind, Outcome

ADMIN = "admin"
_ROLES = {
    "producer": [Role.PRODUCER],
    "consumer": [Role.CHECKER, Role.READER],
    "revoked": [Role.MEMBER],
}


async def create(store_uri: str, projects: Iterable[str]) -> dict[str, str]:
    """Returns the key of `admin` and of each PROJECT.ROLE. A `revoked` key has been replaced."""
    async with opened(store_uri) as store:
        accounts = Accounts(store.catalogue, time.time)
        keys = {ADMIN: (await accounts.add(ADMIN, "operators", [Role.ADMIN]))[1]}
        for project in projects:
            for role, roles in _ROLES.items():
                name = f"{project}.{role}"
                keys[name] = (await accounts.add(name, project, roles))[1]
            await accounts.rotate(f"{project}.revoked")
    return keys


async def call_without_right(client: Client) -> None:
    """Asks for a lease until it is cancelled. The queue is empty, so no other rule is affected."""
    while True:
        call = Call(Kind.FORBIDDEN, client.project, "unused")
        await client.send(call, "POST", "/checker/v1/queue/unused/lease", {})
        if call.outcome is not Outcome.UNKNOWN:
            await asyncio.sleep(0.5)
