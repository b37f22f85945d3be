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
from checkerq.transport.xqueue.envelope import PREFIX, always, answer, form_of

COOKIE = "sessionid"
LIFETIME = 14 * DAY
_LOGIN_BYTES = 8192
_NOT_POST = ("GET", "HEAD", "PUT", "PATCH", "DELETE")


class Sessions:
    def __init__(self, core: Core, accounts: Accounts, gate: Gate) -> None:
        self._core, self._accounts, self._gate = core, accounts, gate

    def routes(self) -> list[Route]:
        responders = [
            # Any other answer here makes the LMS report success for work that it never queued.
            *((method, "login", always("login_required", 1)) for method in _NOT_POST),
            ("POST", "login", self.login),
            ("GET", "logout", self.logout),
            ("POST", "logout", self.logout),
            ("GET", "status", always("OK", 0)),
        ]
        return [
            Route(
                method,
                f"{PREFIX}/{name}",
                responder,
                f"xqueue.{name}",
                tenant=False,
                **(form_of("username", "password") if responder == self.login else {}),
            )
            for method, name, responder in responders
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
        _set_cookie(req, resp, session, LIFETIME)
        answer(resp, "Logged in")

    async def logout(self, req: Request, resp: Response) -> None:
        resp.unset_cookie(COOKIE, path="/")
        answer(resp, "Goodbye")


def _set_cookie(req: Request, resp: Response, value: str, seconds: int) -> None:
    # By how the request came: a client inside the network may use HTTP beside a public HTTPS URL.
    secure = req.scope["scheme"] == "https" or req.raw.get(b"x-forwarded-proto") == b"https"
    resp.set_cookie(COOKIE, value, max_age=seconds, path="/", secure=secure, same_site="Lax")
