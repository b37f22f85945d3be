"""Making, reading, renewing and releasing claims."""

from falcon.asgi import Response

from checkerq.core import ids
from checkerq.model import ClaimRequest
from checkerq.transport.shared.query import Query, default
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.transport.zaqar.api import Api, age, reply
from checkerq.validation import Schema, fields, integer, number, or_null


class Claims:
    def __init__(self, api: Api) -> None:
        self._api, self._claims = api, api.core.claims
        limits = api.limits
        ttl = or_null(integer(limits.min_claim_ttl, limits.max_claim_ttl))
        grace = or_null(integer(limits.min_claim_grace, limits.max_claim_grace))
        self._terms = Schema(fields({"ttl": ttl, "grace": grace}))
        self._query = Query(
            limit=api.page_size(limits.max_messages_per_claim),
            wait=default(number(0, limits.max_wait), 0),
        )

    def routes(self) -> list[Route]:
        claims = f"{self._api.prefix}/queues/{{queue_name}}/claims"
        claim = f"{claims}/{{claim_id}}"
        return [
            Route("POST", claims, self.create, "claim.create", "claim", self._query, self._terms),
            Route("GET", claim, self.get, "claim.get", "claim-get"),
            Route("PATCH", claim, self.renew, "claim.renew", "claim-renew", body=self._terms),
            Route("DELETE", claim, self.release, "claim.release", "claim-release"),
        ]

    async def create(self, req: Request, resp: Response, queue_name: str) -> None:
        api, limits = self._api, self._api.limits
        key, query = api.key(req, queue_name), self._query.read(req)
        _, terms = await api.body(req, self._terms)
        limit = terms.get("limit")  # openstacksdk sends it in the body.
        if req.has_param("limit") or type(limit) is not int or limit < 1:
            limit = query["limit"]
        request = ClaimRequest(
            id=ids.claim_id(key),
            limit=min(limit, limits.max_messages_per_claim),
            ttl=terms.get("ttl") or limits.default_claim_ttl,
            grace=limits.default_claim_grace if terms.get("grace") is None else terms["grace"],
            max_age=limits.max_message_ttl,
            holder=req.principal.account,
        )
        del terms  # Fields that are ignored may be large, and the wait may be long.
        with req.waiting(query["wait"]) as wait:
            claimed = await self._claims.create(key, request, wait)
        if claimed:
            resp.set_header("Location", f"{req.base_url}{api.queue_href(key)}/claims/{request.id}")
            reply(req, resp, {"messages": await api.render(req, claimed, request.id)}, 201)
        else:
            resp.status = 204

    async def get(self, req: Request, resp: Response, queue_name: str, claim_id: str) -> None:
        api, key = self._api, self._api.key(req, queue_name)
        claim, held = await self._claims.get(key, claim_id)
        document = {
            "href": f"{api.queue_href(key)}/claims/{claim.id}",
            "age": age(claim.renewed_at, api.core.clock()),
            "ttl": round(claim.expires_at - claim.renewed_at),
            "messages": await api.render(req, held, claim.id),
        }
        reply(req, resp, document)

    async def renew(self, req: Request, resp: Response, queue_name: str, claim_id: str) -> None:
        key, limits = self._api.key(req, queue_name), self._api.limits
        _, terms = await self._api.body(req, self._terms)
        ttl = terms.get("ttl") or limits.default_claim_ttl
        await self._claims.renew(key, claim_id, ttl, terms.get("grace"), limits.max_message_ttl)
        resp.status = 204

    async def release(self, req: Request, resp: Response, queue_name: str, claim_id: str) -> None:
        await self._claims.release(self._api.key(req, queue_name), claim_id)
        resp.status = 204
