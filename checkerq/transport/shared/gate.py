"""Decides who is calling, and whether the call is allowed, before any responder runs."""

import base64
import weakref
from functools import lru_cache, partial

from msgspec.structs import replace

from checkerq import turns
from checkerq.auth import access
from checkerq.auth.authenticator import Authenticator
from checkerq.auth.hashing import KEY_PREFIX
from checkerq.auth.loopback import check_local
from checkerq.auth.principal import Principal, Role, check_project, known_roles
from checkerq.config import Config
from checkerq.core import Core
from checkerq.errors import Invalid, Unauthenticated
from checkerq.transport.shared.origins import Origins
from checkerq.transport.shared.proxies import Proxies
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Protocol, Route

_EVERYTHING = frozenset({Role.ADMIN})
_NOBODY = Principal("", frozenset())


class Gate:
    def __init__(self, config: Config, authenticator: Authenticator, core: Core) -> None:
        self.config, self.authenticator = config, authenticator
        self._quotas, self._projects = core.quotas, core.projects
        self.proxies, self.origins = Proxies(config), Origins(config)

    async def admit(self, req: Request, protocol: Protocol, route: Route) -> None:
        req.base_url = self.proxies.base_url(req)
        if not self.config.auth:
            check_local(req.authority)
        if b"origin" in req.raw or b"sec-fetch-site" in req.raw:
            self.origins.check(req, route)
        if access.ACCESS.get(route.name) is access.PUBLIC:
            req.principal = _NOBODY
            return

        if protocol.presigned is not None and b"url-signature" in req.raw:
            principal = await protocol.presigned(req)
            req.readmit = partial(protocol.presigned, weakref.proxy(req))
        elif not self.config.auth:
            named = req.raw.get(b"x-project-id") if route.tenant else None
            principal = _anyone(named, protocol.default_project if route.tenant else "-")
        elif "proxy" in self.config.auth:
            principal = self._from_proxy(req)
        else:
            principal = await self._from_credentials(req, protocol)
            # The reference is weak, because a cycle would keep the request's body in memory.
            req.readmit = partial(self._from_credentials, weakref.proxy(req), protocol)
        access.require(principal, route.name)
        if principal.owner is not None and not protocol.knows_owners:
            raise access.owners_only()
        req.principal = principal
        turns.project.set(principal.project)
        # No quota or suspension may lock an admin out. On an open server, everyone is one.
        exempt = route.admin or (self.config.auth and Role.ADMIN in principal.roles)
        if route.tenant and not exempt:
            project = await self._projects.get(principal.project)
            if project.is_closed and access.is_shut_out(principal, project, route.name):
                raise project.refusal(principal.project)
            await self._quotas.admit_request(principal.project)

    def challenge(self, req: Request) -> str | None:
        """The WWW-Authenticate header for a refusal."""
        offers = []
        if "accounts" in self.config.auth:
            # Offering Basic makes a browser ask for a password, even if the page sent a key.
            sent_key = req.raw.get(b"authorization", b"").lower().startswith(b"bearer")
            offers.append(f'{"Bearer" if sent_key else "Basic"} realm="checkerq"')
        if "keystone" in self.config.auth:
            offers.append(f'Keystone uri="{self.config.keystone.auth_url}"')
        return ", ".join(offers) or None

    async def _from_credentials(self, req: Request, protocol: Protocol) -> Principal:
        token = req.raw.get(b"x-auth-token")
        scheme, _, value = req.raw.get(b"authorization", b"").partition(b" ")
        if token or scheme.lower() == b"bearer":
            text = (token or value).strip().decode("latin-1")
            address = self.proxies.client_address(req)
            principal = await self.authenticator.by_token(text, req.method, req.path, address)
            req.keystone_token = None if text.startswith(KEY_PREFIX) else text
        elif protocol.session is not None:
            principal = await protocol.session(req)
        elif scheme.lower() == b"basic":
            address = self.proxies.client_address(req)
            principal = (await self.authenticator.by_login(*_basic(value), address)).principal
        else:
            raise Unauthenticated(
                "This server needs credentials: Basic, Bearer or X-Auth-Token.",
                code="credentials_required",
            )
        # Only an admin may name another project. OpenStack, too, ignores the header for others.
        if Role.ADMIN in principal.roles and (named := req.raw.get(b"x-project-id")):
            return replace(
                principal, project=check_project(named.decode("latin-1"), "X-Project-Id")
            )
        return principal

    def _from_proxy(self, req: Request) -> Principal:
        if not self.proxies.trusted(req):
            raise Unauthenticated("This server takes requests only through its front proxy.")
        names = self.config.proxy
        project = req.get_header(names.project_header)
        if not project:
            raise Unauthenticated(f"The front proxy sent no {names.project_header} header.")
        return Principal(
            check_project(project, names.project_header),
            known_roles(req.get_header(names.roles_header) or ""),
            f"proxy:{(req.get_header(names.user_header) or '')[:256]}",
        )


@lru_cache(maxsize=1024)
def _anyone(header: bytes | None, default: str | None) -> Principal:
    project = default if header is None else header.decode("latin-1")
    if project is None:
        raise Invalid("The X-Project-Id header is required.", code="missing_header")
    return Principal(check_project(project, "X-Project-Id"), _EVERYTHING)


def _basic(encoded: bytes) -> tuple[str, str]:
    try:
        pair = base64.b64decode(encoded.strip(), validate=True)
    except ValueError:
        raise Unauthenticated("Basic credentials must be Base64.") from None
    try:
        text = pair.decode()
    except UnicodeDecodeError:
        text = pair.decode("latin-1")  # The requests library sends Latin-1.
    name, _, secret = text.partition(":")
    return name, secret
