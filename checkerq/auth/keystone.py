"""Keystone tokens, judged by keystonemiddleware. It is WSGI, so it runs on threads."""

import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from checkerq.auth.principal import Principal, Role, check_project, known_roles
from checkerq.cache import Cache
from checkerq.clock import Clock
from checkerq.config.settings import Keystone as Settings
from checkerq.errors import Unauthenticated, Unavailable
from checkerq.model import Record

log = logging.getLogger(__name__)

_TIMEOUT = 4
_ADMITTED = "checkerq.admitted"


@dataclass(frozen=True)
class _Question:
    token: str
    method: str = field(compare=False)
    path: str = field(compare=False)


class _Verdict(Record, frozen=True):
    principal: Principal
    expires_at: float
    only_for: tuple[str, str] | None
    """A token with access rules is judged again for each other method and path."""


class Keystone:
    def __init__(self, settings: Settings, clock: Clock) -> None:
        from keystonemiddleware import auth_token
        from oslo_config import cfg

        # It logs a warning for every bad token, and advice on options that are not offered here.
        logging.getLogger("keystonemiddleware").setLevel(logging.CRITICAL + 1)
        self._settings, self._clock = settings, clock
        options = {
            "auth_type": "password",
            "auth_url": settings.auth_url,
            "www_authenticate_uri": settings.auth_url,
            "username": settings.username,
            "password": settings.password,
            "project_name": settings.project_name,
            "user_domain_name": settings.user_domain_name,
            "project_domain_name": settings.project_domain_name,
            "interface": settings.interface,
            "region_name": settings.region_name,
            "cafile": settings.cafile,
            "service_type": "messaging",
            "http_connect_timeout": str(_TIMEOUT),
            "http_request_max_retries": "0",
            "token_cache_time": "-1",
        }
        given: dict[str, Any] = {name: value for name, value in options.items() if value}
        self._middleware = auth_token.AuthProtocol(
            _admitted, {**given, "oslo_config_config": cfg.ConfigOpts()}
        )
        self._threads = ThreadPoolExecutor(8, thread_name_prefix="keystone")
        self._verdicts = Cache(self._judge, clock, settings.cache_seconds)
        self._failing = False

    async def identify(self, token: str, method: str, path: str) -> Principal:
        verdict = await self._verdicts.get(_Question(token, method, path))
        if verdict.only_for not in (None, (method, path)):
            verdict = await self._judge(_Question(token, method, path))
        if verdict.expires_at <= self._clock():
            raise _bad_token()
        return verdict.principal

    async def _judge(self, question: _Question) -> _Verdict:
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(_TIMEOUT):
                environ = await loop.run_in_executor(self._threads, self._ask, question)
        except Exception as error:
            if not self._failing:
                log.warning("Keystone cannot judge tokens: %s: %s", type(error).__name__, error)
            self._failing = True
            raise Unavailable(
                "Keystone cannot be reached, so the token cannot be checked."
            ) from None
        self._failing = False
        if _ADMITTED not in environ:
            raise _bad_token()
        if not environ.get("HTTP_X_PROJECT_ID"):
            raise Unauthenticated("The token must be scoped to a project.")
        token = environ["keystone.token_info"]["token"]
        restricted = token.get("application_credential", {}).get("access_rules") is not None
        return _Verdict(
            self._principal(environ),
            datetime.fromisoformat(token["expires_at"]).timestamp(),
            (question.method, question.path) if restricted else None,
        )

    def _ask(self, question: _Question) -> dict[str, Any]:
        import webob

        # A request of its own, so that none of the client's other headers can count.
        request = webob.Request.blank(question.path, headers={"X-Auth-Token": question.token})
        request.method = question.method
        response = request.get_response(self._middleware)
        if response.status_int >= 500:
            raise ConnectionError("it is down, or refuses this server's own credentials")
        return dict(request.environ)

    def _principal(self, environ: dict[str, Any]) -> Principal:
        project = check_project(environ["HTTP_X_PROJECT_ID"], "The token's project")
        roles = known_roles(environ.get("HTTP_X_ROLES", "").replace("_member_", Role.MEMBER))
        if Role.ADMIN in roles and self._settings.admin_project_id not in ("", project):
            roles = roles - {Role.ADMIN} | {Role.MEMBER}
        return Principal(project, roles, f"keystone:{environ['HTTP_X_USER_ID']}")


def _admitted(environ: dict[str, Any], start_response: Any) -> list[bytes]:
    environ[_ADMITTED] = True
    start_response("204 No Content", [])
    return []


def _bad_token() -> Unauthenticated:
    return Unauthenticated("The token is not valid here, or has expired.")
