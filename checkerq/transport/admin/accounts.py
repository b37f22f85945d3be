"""Accounts."""

from falcon.asgi import Response

from checkerq.auth import accounts
from checkerq.auth.principal import Role
from checkerq.auth.removal import AccountRemoval
from checkerq.core import audit
from checkerq.transport.shared.jsonapi import JsonApi, reply
from checkerq.transport.shared.query import Query, default
from checkerq.transport.shared.request import Request, path_text
from checkerq.transport.shared.routes import Route, for_operators
from checkerq.validation import Schema, fields, integer, list_of, named, or_null, text

# The schema checks only the type, because its error message would repeat the password.
_PASSWORD = or_null({"type": "string"})
_ACCOUNT = Schema(
    fields(
        {
            "name": text(64),
            "project": text(256),
            "roles": list_of(named("Role", {"enum": [str(role) for role in Role]}), len(Role)),
            "queues": list_of(text(256), 100, fewest=0),
            "password": _PASSWORD,
            "owner": or_null(text(256)),
        },
        required=["name", "project", "roles"],
        closed=True,
    )
)
_ROTATION = Schema(fields({"password": _PASSWORD}, closed=True))
_HEIR = Query(hand_to=text(64))
_PAGING = Query(marker=text(64), limit=default(integer(1, 1000), 100))


class Accounts:
    def __init__(self, api: JsonApi, known: accounts.Accounts, removal: AccountRemoval) -> None:
        self._api, self._accounts, self._removal = api, known, removal

    def routes(self, prefix: str) -> list[Route]:
        many, one = f"{prefix}/account", f"{prefix}/account/{{name}}"
        return for_operators(
            Route("GET", many, self.page, "accounts.list", "accounts", _PAGING),
            Route("POST", many, self.add, "account.add", "accounts", body=_ACCOUNT),
            Route("POST", f"{one}/rotate", self.rotate, "account.rotate", "rotate", body=_ROTATION),
            Route("GET", one, self.get, "account.get", "account"),
            Route("DELETE", one, self.remove, "account.remove", "account", _HEIR),
        )

    async def page(self, req: Request, resp: Response) -> None:
        query = _PAGING.read(req)
        page = await self._accounts.page(query.get("marker", ""), query["limit"])
        reply(req, resp, {"accounts": [account.describe() for account in page]})

    async def get(self, req: Request, resp: Response, name: str) -> None:
        reply(req, resp, await self._removal.preview(path_text(name, "name")))

    async def add(self, req: Request, resp: Response) -> None:
        given = await self._api.checked(req, _ACCOUNT)
        if (project := await self._api.core.projects.read(given["project"])).removing:
            raise project.refusal(given["project"])
        _reply_with_key(req, resp, *await self._accounts.add(**given), 201)

    async def rotate(self, req: Request, resp: Response, name: str) -> None:
        given = await self._api.checked(req, _ROTATION)
        account, key = await self._accounts.rotate(path_text(name, "name"), **given)
        _reply_with_key(req, resp, account, key, 200)

    async def remove(self, req: Request, resp: Response, name: str) -> None:
        # An admin from Keystone or a front proxy is still there when the last account has gone.
        heir, keep = _HEIR.read(req).get("hand_to"), req.principal.has_account
        account = await self._accounts.stored(path_text(name, "name"))
        audit.note(**account.for_audit(), **({"hand_to": heir} if heir else {}))
        await self._removal.remove(account.name, heir, keep_an_admin=keep)
        resp.status = 204


def _reply_with_key(
    req: Request, resp: Response, account: accounts.Account, key: str, status: int
) -> None:
    audit.note(**account.for_audit())
    resp.set_header("Cache-Control", "no-store")
    reply(req, resp, {**account.describe(), "key": key}, status)
