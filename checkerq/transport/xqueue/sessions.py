"""Logging in. A session is a signed cookie, so it works on every server and is stored on none."""

from falcon.asgi import Response

from checkerq.auth.accounts import Accounts
from checkerq.auth.principal import Principal
from checkerq.config.settings import DAY
from checkerq.core import Core
from checkerq.errors import Invalid, Unauthenticated
from checkerq.transport.shared.forms import NO_FILES, Form
from checkerq.transport.shared.gate import Gate
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.transport.xqueue.envelope import PREFIX, always, answer, form_route

COOKIE = "sessionid"
LIFETIME = 14 * DAY
_LOGIN_BYTES = 8192
_NOT_POST = ("GET", "HEAD", "PUT", "PATCH", "DELETE")


class Sessions:
    def __init__(self, core: Core, accounts: Accounts, gate: Gate) -> None:
        self._core, self._accounts, self._gate = core, accounts, gate

    def routes(self) -> list[Route]:
        login, logout = f"{PREFIX}/login", f"{PREFIX}/logout"
        # Any other answer here makes the LMS report success for work that it never queued.
        required = always("login_required", 1)
        return [
            *(Route(method, login, required, "xqueue.login", tenant=False) for method in _NOT_POST),
            form_route(login, self.login, "xqueue.login", "username", "password", tenant=False),
            Route("GET", logout, self.logout, "xqueue.logout", tenant=False),
            Route("POST", logout, self.logout, "xqueue.logout", tenant=False),
            Route("GET", f"{PREFIX}/status", always("OK", 0), "xqueue.status", tenant=False),
        ]

    async def principal(self, req: Request) -> Principal:
        # A cookie can outlive the auth mode that gave it out.
        cookies = req.get_cookie_values(COOKIE) if "accounts" in self._gate.config.auth else None
        for cookie in cookies or ():
            name, _, rest = cookie.partition("~")
            expires, _, signature = rest.partition("~")
            account = await self._accounts.named(name.replace("!", "@"))
            # The key's hash is signed too, so rotating the account ends its sessions.
            signed = account and await self._core.signer.verify(
                signature, COOKIE, account.key_hash, expires
            )
            if account and signed and int(expires) > self._core.clock():
                return account.principal
        raise Unauthenticated("login_required")

    async def login(self, req: Request, resp: Response) -> None:
        with Form(NO_FILES, _LOGIN_BYTES) as form:
            await form.read(req)
        name, password = form.text("username"), form.text("password")
        if name is None or password is None:
            raise Invalid("Insufficient login info")
        session = "open"
        # An open server trusts anyone, and behind a front proxy the proxy has decided.
        if {"accounts", "keystone"} & set(self._gate.config.auth):
            address = self._gate.proxies.client_address(req)
            try:
                account = await self._gate.authenticator.by_login(name, password, address)
            except Unauthenticated:
                raise Invalid("Incorrect login credentials") from None
            expires = str(int(self._core.clock()) + LIFETIME)
            signature = await self._core.signer.sign(COOKIE, account.key_hash, expires)
            # A cookie with "@" in it would be quoted.
            session = f"{account.name.replace('@', '!')}~{expires}~{signature}"
        # The request's scheme decides, since an internal client may use HTTP on an HTTPS site.
        secure = req.scope["scheme"] == "https" or req.raw.get(b"x-forwarded-proto") == b"https"
        resp.set_cookie(COOKIE, session, max_age=LIFETIME, path="/", secure=secure, same_site="Lax")
        answer(resp, "Logged in")

    async def logout(self, req: Request, resp: Response) -> None:
        resp.unset_cookie(COOKIE, path="/")
        answer(resp, "Goodbye")
