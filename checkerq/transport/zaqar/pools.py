"""Registering and weighting pools."""

from functools import partial
from typing import Any

import msgspec
from falcon.asgi import Response
from msgspec.structs import replace

from checkerq.core import audit
from checkerq.errors import Invalid, NotFound, quoted
from checkerq.storage import DEFAULT_POOL, Flavor, Topology, masked_options, masked_uri
from checkerq.transport.shared.query import BOOLEAN, Query, default
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route, for_operators
from checkerq.transport.zaqar.api import DETAIL, Api, embed, page_of, reply, spec_name
from checkerq.validation import Schema, fields, integer, or_null, secret, text

_RESERVED = (DEFAULT_POOL, "catalog_reachable")
"""The health report uses these keys next to the names of pools, so no pool may have them."""
_UNREGISTERED = "The default pool is the server's --store, and not a registered pool."
_FIELDS = {
    "uri": text(4096),
    "weight": integer(0, 2**32 - 1),
    "options": secret(or_null({"type": "object"})),
    "flavor": or_null(text(64, shortest=0)),
}
_POOL = Schema(fields(_FIELDS, required=["uri", "weight"]))
_CHANGES = Schema(fields({name: or_null(rule) for name, rule in _FIELDS.items()}))
_FORCE = Query(force=default(BOOLEAN, False))


class Pools:
    def __init__(self, api: Api) -> None:
        self._api, self._registry = api, api.core.store.registry
        self._paging, self._path = api.name_paging(), f"{api.prefix}/pools"

    def routes(self) -> list[Route]:
        pool = f"{self._path}/{{pool}}"
        return for_operators(
            Route("GET", self._path, self.page, "pools.list", "pools", self._paging),
            Route("GET", pool, self.get, "pool.get", "pool", DETAIL),
            Route("PUT", pool, self.put, "pool.put", "pool", body=_POOL),
            Route("PATCH", pool, self.update, "pool.update", "pool", body=_CHANGES),
            Route("DELETE", pool, self.delete, "pool.delete", "pool-delete", _FORCE),
        )

    async def page(self, req: Request, resp: Response) -> None:
        query, topology = self._paging.read(req), await self._registry.topology()
        render = partial(self._render, req, topology, detailed=query["detailed"])
        reply(req, resp, page_of("pools", self._path, query, topology.pools, render))

    async def get(self, req: Request, resp: Response, pool: str) -> None:
        if pool == DEFAULT_POOL:
            raise NotFound(_UNREGISTERED)
        detailed = DETAIL.read(req)["detailed"]
        reply(req, resp, self._render(req, await self._registry.topology(), pool, detailed))

    async def put(self, req: Request, resp: Response, pool: str) -> None:
        if spec_name(pool, "pool") in _RESERVED:
            raise Invalid(f"The pool name {quoted(pool)} is reserved.")
        given = await self._body(req, _POOL)
        options = given.get("options", {})
        await self._registry.put_pool(pool, given["uri"], int(given["weight"]), options)
        await self._join(pool, given.get("flavor"))
        resp.status = 201
        resp.set_header("Location", f"{req.base_url}{self._path}/{pool}")

    async def update(self, req: Request, resp: Response, pool: str) -> None:
        if pool == DEFAULT_POOL:
            raise NotFound(_UNREGISTERED)
        given = await self._body(req, _CHANGES)
        if not given:
            raise Invalid("Give at least one of uri, weight and options.")
        weight = int(given["weight"]) if "weight" in given else None
        await self._registry.update_pool(pool, given.get("uri"), weight, given.get("options"))
        await self._join(pool, given.get("flavor"))
        if self._api.v2:
            reply(req, resp, self._render(req, await self._registry.topology(), pool, True))
        else:
            resp.status = 204

    async def delete(self, req: Request, resp: Response, pool: str) -> None:
        if pool == DEFAULT_POOL:
            raise Invalid(_UNREGISTERED)
        audit.note(force=(force := _FORCE.read(req)["force"]))
        await self._registry.remove_pool(pool, force=force)
        resp.status = 204

    async def _body(self, req: Request, schema: Schema) -> dict[str, Any]:
        given = await self._api.json_body(req, schema)
        if given.get("flavor"):
            spec_name(given["flavor"], "flavor")
        changes = {name: given[name] for name in _FIELDS if given.get(name) is not None}
        masks: dict[str, Any] = {"uri": masked_uri, "options": masked_options}
        audit.note(changes={k: masks[k](v) if k in masks else v for k, v in changes.items()})
        return changes

    async def _join(self, pool: str, flavor: str | None) -> None:
        def joined(topology: Topology) -> Flavor:
            old = topology.flavors.get(flavor or "", Flavor(()))
            return old if pool in old.pools else replace(old, pools=(*old.pools, pool))

        if flavor:
            await self._registry.edit_flavor(flavor, joined)

    def _render(
        self, req: Request, topology: Topology, name: str, detailed: bool
    ) -> dict[str, Any]:
        spec = topology.pool(name)
        document: dict[str, Any] = {
            "name": name,
            "href": f"{self._path}/{name}",
            "uri": masked_uri(spec.uri),
            "weight": spec.weight,
            "flavor": next((n for n, f in topology.flavors.items() if name in f.pools), None),
        }
        if detailed:
            document["options"] = embed(req, msgspec.json.encode(masked_options(spec.options)))
            offers = ("durable", "atomic_batches")
            document["capabilities"] = {offer: offer not in spec.shortfalls for offer in offers}
            document["warnings"] = list(spec.shortfalls.values())
        return document
