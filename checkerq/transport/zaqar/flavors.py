"""Flavors: names by which tenants choose among pools."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import msgspec
from falcon.asgi import Response
from msgspec.structs import replace

from checkerq.core import audit
from checkerq.errors import Invalid
from checkerq.storage import Flavor, Topology
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route, for_operators
from checkerq.transport.zaqar.api import DETAIL, Api, embed, page_of, reply, spec_name
from checkerq.validation import Schema, fields, list_of, or_null, text

_FLAVOR = Schema(
    fields(
        {
            "pool": or_null(text(64)),
            "pool_list": or_null(list_of(text(64), 100)),
            "capabilities": {"type": ["object", "array", "null"]},
        }
    )
)


class Flavors:
    def __init__(self, api: Api) -> None:
        self._api, self._registry = api, api.core.store.registry
        self._paging, self._path = api.name_paging(), f"{api.prefix}/flavors"

    def routes(self) -> list[Route]:
        flavor = f"{self._path}/{{flavor}}"
        return for_operators(
            Route("GET", self._path, self.page, "flavors.list", "flavors", self._paging),
            Route("GET", flavor, self.get, "flavor.get", "flavor", DETAIL),
            Route("PUT", flavor, self.put, "flavor.put", "flavor", body=_FLAVOR),
            Route("PATCH", flavor, self.update, "flavor.update", "flavor", body=_FLAVOR),
            Route("DELETE", flavor, self.delete, "flavor.delete", "flavor"),
        )

    async def page(self, req: Request, resp: Response) -> None:
        query, topology = self._paging.read(req), await self._registry.topology()
        render = partial(self._render, req, topology, detailed=query["detailed"])
        reply(req, resp, page_of("flavors", self._path, query, topology.flavors, render))

    async def get(self, req: Request, resp: Response, flavor: str) -> None:
        detailed = DETAIL.read(req)["detailed"] or self._api.v2
        reply(req, resp, self._render(req, await self._registry.topology(), flavor, detailed))

    async def put(self, req: Request, resp: Response, flavor: str) -> None:
        changes = _changes(await self._api.json_body(req, _FLAVOR))
        if "pools" not in changes:
            raise Invalid("pool_list or pool is required: where the flavor's queues go.")
        await self._registry.edit_flavor(spec_name(flavor, "flavor"), lambda _: Flavor(**changes))
        resp.status = 201
        resp.set_header("Location", f"{req.base_url}{self._path}/{flavor}")

    async def update(self, req: Request, resp: Response, flavor: str) -> None:
        changes = _changes(await self._api.json_body(req, _FLAVOR))
        if not changes:
            raise Invalid("Give at least one of pool, pool_list and capabilities.")
        new = await self._registry.edit_flavor(
            flavor, lambda t: replace(t.flavor(flavor), **changes)
        )
        if self._api.v2:
            reply(req, resp, self._render(req, new, flavor, True))
        else:
            resp.status = 204

    async def delete(self, req: Request, resp: Response, flavor: str) -> None:
        await self._registry.edit_flavor(flavor, lambda _: None)
        resp.status = 204

    def _render(
        self, req: Request, topology: Topology, name: str, detailed: bool
    ) -> dict[str, Any]:
        flavor = topology.flavor(name)
        document: dict[str, Any] = {"name": name, "href": f"{self._path}/{name}"}
        document |= {"pool": flavor.pools[0], "pool_list": flavor.pools}
        if detailed:
            stated = embed(req, flavor.capabilities)
            document["capabilities"] = _capabilities(topology, flavor) if self._api.v2 else stated
        return document


def _capabilities(topology: Topology, flavor: Flavor) -> list[str]:
    """In v2, a flavor has the capabilities that all its pools have, under Zaqar's names."""
    specs = [topology.specs[name] for name in flavor.pools if name in topology.specs]
    lacking = {what for spec in specs for what in spec.shortfalls}
    depends = {"FIFO": "atomic_batches", "DURABILITY": "durable"}
    offered = ("FIFO", "CLAIMS", "DURABILITY", "AOD", "HIGH_THROUGHPUT")
    return [name for name in offered if depends.get(name) not in lacking]


def _changes(given: Mapping[str, Any]) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    if pools := given.get("pool_list") or ([given["pool"]] if given.get("pool") else []):
        if given.get("pool") not in (None, *pools):
            raise Invalid("pool is not in pool_list. Give only one of the two.")
        changes["pools"] = tuple(dict.fromkeys(pools))
        audit.note(pools=changes["pools"])
    if given.get("capabilities") is not None:
        changes["capabilities"] = msgspec.json.encode(given["capabilities"])
    return changes
