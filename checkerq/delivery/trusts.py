"""Keystone trusts. With one, a `trust+http` subscriber is sent a token of the user who subscribed.

The trustee is the user with which this server checks tokens.
"""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import quote

from checkerq.cache import Cache
from checkerq.clock import LATEST, Clock
from checkerq.config import Config
from checkerq.core.service import Service
from checkerq.core.subscriptions import Grant
from checkerq.errors import Error, Forbidden, Unavailable, quoted
from checkerq.threads import Threads

if TYPE_CHECKING:
    from keystoneauth1.session import Session

T = TypeVar("T")

TRUST_PREFIX = "trust+"
_TOKEN_KEPT_FOR = 30.0
"""Far less than any token's life, so that a subscriber has time to use it."""
_REFUSALS = (400, 401, 403, 404)


class Trusts(Service):
    grace = 2.0

    def __init__(self, config: Config, machine_clock: Clock) -> None:
        super().__init__(machine_clock, {})
        self._settings, self._enabled = config.keystone, "keystone" in config.auth
        self._threads = Threads("trust", 8, 2)
        self._tokens = Cache(self._fetch_token, machine_clock, _TOKEN_KEPT_FOR)

    async def create(self, token: str, project: str, seconds: float) -> Grant:
        """Have the token's user entrust all of the token's roles to this server."""
        until = datetime.fromtimestamp(min(self.clock() + seconds + 1, LATEST), UTC)

        def create() -> str:
            caller = self._describe(token)
            trust = {
                "trustor_user_id": caller["user"]["id"],
                "trustee_user_id": self._trustee,
                "project_id": project,
                "roles": [{"id": role["id"]} for role in caller["roles"]],
                "impersonation": True,
                "expires_at": until.strftime("%Y-%m-%dT%H:%M:%S.000000Z"),
            }
            made = self._call("POST", "OS-TRUST/trusts", {"X-Auth-Token": token}, {"trust": trust})
            return str(made.json()["trust"]["id"])

        return Grant(await self._ask("to make a trust", create), owned=True)

    async def adopt(self, trust_id: str, token: str, project: str) -> Grant:
        """Use a trust that exists. Only the user who gave it may, or anyone could borrow it."""

        def is_callers() -> bool:
            trusted = self._log_in(trust_id).json()["token"]
            trustor = trusted["OS-TRUST:trust"]["trustor_user"]["id"]
            same_project = trusted.get("project", {}).get("id") == project
            return bool(same_project and trustor == self._describe(token)["user"]["id"])

        if not await self._ask("options.trust_id", is_callers):
            raise Forbidden("options.trust_id must be a trust that you gave, on this project.")
        return Grant(trust_id, owned=False)

    async def token(self, grant: Grant) -> str:
        return await self._tokens.get(grant.id)

    def delete(self, grant: Grant) -> None:
        """It is tried once, in the background. A trust that is left ends at its own expiry time."""

        def delete() -> None:
            # Keystone refuses a trust that has expired or has been deleted already.
            with suppress(_Refused):
                token = self._log_in(grant.id).headers["X-Subject-Token"]
                path = f"OS-TRUST/trusts/{quote(grant.id, safe='')}"
                self._call("DELETE", path, {"X-Auth-Token": token})

        if grant.owned:
            self._tokens.forget(grant.id)
            self.spawn("Deleting a trust", partial(self._ask, "to delete a trust", delete))

    @contextmanager
    def deleted_if_refused(self, grant: Grant | None) -> Iterator[None]:
        """Surrounds the storing of a new trust. After an outage, it may have been stored."""
        try:
            yield
        except Error as error:
            if grant is not None and not isinstance(error, Unavailable):
                self.delete(grant)
            raise

    async def _fetch_token(self, trust_id: str) -> str:
        reply = await self._ask("the subscription's trust", partial(self._log_in, trust_id))
        return str(reply.headers["X-Subject-Token"])

    async def _ask(self, what: str, calls: Callable[[], T]) -> T:
        if not self._enabled:
            raise Unavailable("This server has no Keystone, which a trust+ subscriber needs.")
        from keystoneauth1.exceptions import ClientException

        try:
            async with asyncio.timeout(self._settings.timeout):
                return await self._threads.run(calls)
        except _Refused as refusal:
            raise Forbidden(f"Keystone refused {what}: {quoted(str(refusal), 300)}") from None
        except (TimeoutError, ClientException, ValueError, KeyError) as error:
            raise Unavailable("Keystone cannot be reached.", cause=type(error).__name__) from None

    # The methods below block, and run on the threads.

    @cached_property
    def _session(self) -> "Session":
        from keystoneauth1.session import Session

        return Session(verify=self._settings.cafile or True, timeout=self._settings.timeout)

    @cached_property
    def _trustee(self) -> str:
        return str(self._log_in(None).json()["token"]["user"]["id"])

    def _describe(self, token: str) -> Any:
        headers = {"X-Auth-Token": token, "X-Subject-Token": token}
        return self._call("GET", "auth/tokens?nocatalog", headers).json()["token"]

    def _log_in(self, trust_id: str | None) -> Any:
        settings = self._settings
        user = {
            "name": settings.username,
            "domain": {"name": settings.user_domain_name},
            "password": settings.password,
        }
        auth = {
            "identity": {"methods": ["password"], "password": {"user": user}},
            "scope": {"OS-TRUST:trust": {"id": trust_id}} if trust_id else "unscoped",
        }
        return self._call("POST", "auth/tokens?nocatalog", {}, {"auth": auth})

    def _call(self, method: str, path: str, headers: dict[str, str], body: object = None) -> Any:
        from keystoneauth1.exceptions import HttpError

        url = f"{self._settings.auth_url.rstrip('/').removesuffix('/v3')}/v3/{path}"
        try:
            # Nothing is logged, because a body may hold the password.
            return self._session.request(
                url, method, json=body, headers=headers, log=False, redirect=False
            )
        except HttpError as error:
            if error.http_status in _REFUSALS:
                raise _Refused(error.message) from None
            raise


class _Refused(Exception):
    """Keystone answered, and said no."""
