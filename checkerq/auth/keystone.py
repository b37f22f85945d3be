"""Validates Keystone tokens with keystonemiddleware, which is WSGI and so runs on threads."""

import asyncio
import logging
from dataclasses import astuple, dataclass, field
from datetime import datetime
from typing import Any

from msgspec.structs import asdict

from checkerq.auth.bad_tokens import BadTokens
from checkerq.auth.principal import Principal, Role, check_project, known_roles
from checkerq.cache import Cache
from checkerq.clock import Clock
from checkerq.config.settings import ANY_ROLE, KeystoneRoles
from checkerq.config.settings import Keystone as Settings
from checkerq.errors import Unauthenticated, Unavailable
from checkerq.model import Record
from checkerq.threads import Threads

log = logging.getLogger(__name__)

_ACCEPTED = 204
"""The status of the application behind the middleware, which only a valid token reaches."""


@dataclass(frozen=True)
class _Request:
    token: str
    method: str = field(compare=False)
    path: str = field(compare=False)
    address: str = field(compare=False)


class _ValidToken(Record, frozen=True):
    principal: Principal
    expires_at: float
    only_for: tuple[str, str] | None
    """A token with access rules is validated again for each other method and path."""


class Keystone:
    def __init__(self, settings: Settings, clock: Clock) -> None:
        import webob
        from keystonemiddleware import auth_token
        from oslo_config import cfg

        # It logs a warning for every bad token, and advice on options that are not offered here.
        logging.getLogger("keystonemiddleware").setLevel(logging.CRITICAL + 1)
        self._settings, self._clock = settings, clock
        # Apart from those that only checkerq reads, the settings are the middleware's own options.
        options = asdict(settings)
        del options["admin_project_id"], options["cache_seconds"]
        del options["timeout"], options["roles"]
        options |= {
            "auth_type": "password",
            "www_authenticate_uri": settings.auth_url,
            "service_type": "messaging",
            "http_connect_timeout": str(settings.timeout),
            "http_request_max_retries": "0",
            "token_cache_time": "-1",
        }
        given: dict[str, Any] = {name: value for name, value in options.items() if value}
        self._middleware = auth_token.AuthProtocol(
            webob.Response(status=_ACCEPTED), {**given, "oslo_config_config": cfg.ConfigOpts()}
        )
        # The project is not known until the token has been checked, so addresses take turns.
        self._threads = Threads("keystone", 16, 8)
        self._tokens = Cache(self._validate, clock, settings.cache_seconds)
        self._bad_tokens = BadTokens(clock)
        self._failing = False

    async def identify(self, token: str, method: str, path: str, address: str) -> Principal:
        request = _Request(token, method, path, address)
        valid = await self._tokens.get(request)
        if valid.only_for not in (None, (method, path)):
            valid = await self._validate(request)
        if valid.expires_at <= self._clock():
            raise _bad_token()
        return valid.principal

    async def _validate(self, request: _Request) -> _ValidToken:
        with self._bad_tokens.checking(*astuple(request)):
            return await self._ask_keystone(request)

    async def _ask_keystone(self, request: _Request) -> _ValidToken:
        try:
            async with asyncio.timeout(self._settings.timeout):
                environ = await self._threads.run(
                    self._run_middleware, request, caller=request.address
                )
        except Exception as error:
            if not self._failing:
                cause = (
                    str(error) or f"no answer within keystone.timeout, {self._settings.timeout} s"
                )
                log.warning("Keystone cannot judge tokens: %s: %s", type(error).__name__, cause)
            self._failing = True
            raise Unavailable(
                "Keystone cannot be reached, so the token cannot be checked."
            ) from None
        self._failing = False
        if environ is None:
            raise _bad_token()
        if not environ.get("HTTP_X_PROJECT_ID"):
            raise Unauthenticated("The token must be scoped to a project.")
        token = environ["keystone.token_info"]["token"]
        restricted = token.get("application_credential", {}).get("access_rules") is not None
        return _ValidToken(
            self._principal(environ),
            datetime.fromisoformat(token["expires_at"]).timestamp(),
            (request.method, request.path) if restricted else None,
        )

    def _run_middleware(self, request: _Request) -> dict[str, Any] | None:
        import webob

        # A new request is made, so that the client's other headers cannot affect the result.
        wsgi = webob.Request.blank(request.path, headers={"X-Auth-Token": request.token})
        wsgi.method = request.method
        response = wsgi.get_response(self._middleware)
        if response.status_int >= 500:
            raise ConnectionError("it is down, or refuses this server's own credentials")
        return dict(wsgi.environ) if response.status_int == _ACCEPTED else None

    def _principal(self, environ: dict[str, Any]) -> Principal:
        project = check_project(environ["HTTP_X_PROJECT_ID"], "The token's project")
        roles = _roles(environ.get("HTTP_X_ROLES", ""), self._settings.roles)
        if Role.ADMIN in roles and self._settings.admin_project_id not in ("", project):
            roles = roles - {Role.ADMIN} | {Role.MEMBER}
        return Principal(project, roles, f"keystone:{environ['HTTP_X_USER_ID']}")


def _roles(listed: str, mapping: KeystoneRoles) -> frozenset[str]:
    held = {name.strip().lower() for name in listed.split(",")} - {""}
    held |= {ANY_ROLE} if held else set()
    mapped = {role for role, names in asdict(mapping).items() if held & set(map(str.lower, names))}
    return known_roles(listed) | mapped | ({Role.MEMBER} if "_member_" in held else set())


def _bad_token() -> Unauthenticated:
    return Unauthenticated("The token is not valid here, or has expired.")
