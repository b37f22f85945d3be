"""Pre-signed URLs: headers that let their bearer use some of one queue's routes for a time."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any
from urllib.parse import unquote

from falcon.asgi import Response

from checkerq.auth.accounts import Account, Accounts
from checkerq.auth.principal import SIGNED_URL, Principal, Role, check_project
from checkerq.config.settings import DAY
from checkerq.errors import Invalid, NotFound, Unauthenticated, quoted
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.transport.zaqar.api import Api, reply
from checkerq.validation import Schema, fields, list_of, or_null, text

_METHODS = ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"]
_PATHS = ["messages", "subscriptions", "claims"]
_SHARE = Schema(
    fields(
        {
            "paths": or_null(list_of({"enum": _PATHS}, len(_PATHS))),
            "methods": or_null(list_of({"enum": _METHODS}, len(_METHODS))),
            "expires": or_null(text(40)),
        },
        closed=True,
    )
)
_MEMBER = frozenset({Role.MEMBER})


class Sharing:
    """A URL that an account asked for has that account's name after its signature, and works only
    while the account has the same key."""

    def __init__(self, api: Api, accounts: Accounts) -> None:
        self._api, self._core, self._accounts = api, api.core, accounts

    def routes(self) -> list[Route]:
        share = f"{self._api.prefix}/queues/{{queue_name}}/share"
        return [Route("POST", share, self.share, "queue.share", "share", body=_SHARE)]

    async def share(self, req: Request, resp: Response, queue_name: str) -> None:
        key, (_, given) = self._api.key(req, queue_name), await self._api.body(req, _SHARE)
        now = self._core.clock()
        expires = _parse_time(given["expires"]) if given.get("expires") else now + DAY
        if expires is None or expires <= now:
            raise Invalid(
                f"expires must be an ISO 8601 time to come, not {quoted(given['expires'])}."
            )
        paths = [
            f"{self._api.queue_href(key)}/{path}" for path in given.get("paths") or ["messages"]
        ]
        methods, signer = given.get("methods") or ["GET"], await self._account_of(req)
        resp.set_header("Cache-Control", "no-store")
        reply(req, resp, await self.sign(key.project, paths, methods, expires, signer))

    async def _account_of(self, req: Request) -> Account | None:
        if not req.principal.has_account:
            return None
        if (account := await self._accounts.named(req.principal.account)) is None:
            raise Unauthenticated("The account has been removed.")
        return account

    async def sign(
        self,
        project: str,
        paths: Iterable[str],
        methods: Iterable[str],
        expires: float,
        signer: Account | None = None,
    ) -> dict[str, Any]:
        until = datetime.fromtimestamp(expires, UTC).strftime("%Y-%m-%dT%H:%M:%S")
        terms = {"paths": sorted(set(paths)), "methods": sorted(set(methods)), "expires": until}
        signature = await self._core.signer.sign(*await self._signed(project, terms, signer))
        if signer is not None:
            signature += f".{signer.name}"
        return {**terms, "project": project, "signature": signature}

    async def principal(self, req: Request) -> Principal:
        def listed(header: str) -> list[str]:
            return sorted({item.strip() for item in (req.get_header(header) or "").split(",")})

        project = check_project(req.get_header("X-Project-Id") or "", "X-Project-Id")
        until = req.get_header("URL-Expires") or ""
        paths, methods = listed("URL-Paths"), listed("URL-Methods")
        signature, _, name = (req.get_header("URL-Signature") or "").partition(".")
        signer = await self._accounts.named(name)
        terms = {"paths": paths, "methods": methods, "expires": until}
        signed = await self._signed(project, terms, signer)
        good = await self._core.signer.verify(signature, *signed) and bool(signer) == bool(name)
        # Paths are compared by segment, so that an encoded slash never matches a real one.
        asked = _segments(req.path)
        if len(prefix := _segments(req.path_prefix)) > 1 and asked[: len(prefix)] == prefix:
            asked = ["", *asked[len(prefix) :]]
        allowed = good and req.method in methods and asked in map(_segments, paths)
        if not allowed or (_parse_time(until) or 0) <= self._core.clock():
            raise NotFound("The signed URL is wrong, has expired, or does not cover this request.")
        return Principal(project, _MEMBER, SIGNED_URL + name)

    async def _signed(
        self, project: str, terms: dict[str, Any], signer: Account | None
    ) -> tuple[Any, ...]:
        # The generation is signed too, so rotating the project's signing key revokes every URL.
        generation = (await self._core.projects.get(project)).key_generation
        signed = "share", project, generation, terms["paths"], terms["methods"], terms["expires"]
        return (*signed, signer.key_hash) if signer else signed


def _segments(path: str) -> list[str]:
    return [unquote(segment) for segment in path.split("/")]


def _parse_time(iso: str) -> float | None:
    try:
        moment = datetime.fromisoformat(iso).replace(microsecond=0)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).astimezone(UTC).timestamp()
    except (ValueError, OverflowError):
        return None
