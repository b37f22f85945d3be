"""Registers, changes, drains and removes pools and flavors."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import msgspec
from msgspec.structs import replace

from checkerq.clock import Clock
from checkerq.errors import BadSetting, Conflict, Invalid, Unavailable, quoted
from checkerq.model import Record
from checkerq.storage.drivers import open_tables
from checkerq.storage.engine.pool import Pool
from checkerq.storage.pooling.catalogue import identity
from checkerq.storage.pooling.directory import Directory
from checkerq.storage.pooling.placement import Move, Placement
from checkerq.storage.pooling.pools import Pools
from checkerq.storage.pooling.topology import DEFAULT_POOL, Flavor, PoolSpec, Topology, choose
from checkerq.storage.secrecy import MASK, masked_uri

log = logging.getLogger(__name__)

FORGET_AFTER = 60.0
_EDITS_AT_ONCE = 100


class Occupancy(Record, frozen=True):
    queues: int
    moving: int
    error: str = ""
    """If some queues failed to move, the error of one of them."""


class Registry:
    def __init__(self, pools: Pools, directory: Directory, clock: Clock) -> None:
        self._pools, self._directory, self._clock = pools, directory, clock

    async def topology(self) -> Topology:
        return await self._pools.topology()

    async def put_pool(
        self, name: str, uri: str, weight: int, options: Mapping[str, Any]
    ) -> PoolSpec:
        old = (await self.topology()).specs.get(name)
        if old is not None:
            # A client may send back the masked values that it read. They stand for the stored ones.
            uri = old.uri if uri == masked_uri(old.uri) else uri
            options = {k: old.options.get(k, v) if v == MASK else v for k, v in options.items()}
        if old is not None and (uri, options) == (old.uri, old.options):
            spec = replace(old, weight=weight, removed_at=None)
        else:
            spec = await self._connect_and_describe(name, uri, weight, options)
        if old is not None and old.database != spec.database and await self._holds_queues(name):
            raise Conflict(
                f"The pool {quoted(name)} holds queues, and that URI leads to a different "
                "database. Register it as a new pool, and drain this one.",
                code="pool_not_empty",
            )
        await self._pools.edit_topology(lambda topology: topology.with_pool(name, spec))
        return spec

    async def update_pool(
        self, name: str, uri: str | None, weight: int | None, options: Mapping[str, Any] | None
    ) -> PoolSpec:
        old = (await self.topology()).pool(name)
        weight = old.weight if weight is None else weight
        return await self.put_pool(
            name, uri or old.uri, weight, old.options if options is None else options
        )

    async def remove_pool(self, name: str, *, force: bool = False) -> None:
        """`force` also removes its queues from the catalogue, for a pool whose data is lost."""
        topology = await self.topology()
        if name not in topology.pools:
            return
        topology.refuse_if_in_flavor(name)
        if not force and await self._holds_queues(name):
            raise Conflict(
                f"The pool {quoted(name)} holds queues. Move them first, with "
                f"`checkerq pool drain {name}`.",
                code="pool_not_empty",
            )
        now = self._clock()
        await self._pools.edit_topology(lambda current: current.without_pool(name, now))
        if force:
            await self._edit_queues(name, lambda _: None)
            await self._forget(name, now)

    async def edit_flavor(self, name: str, edit: Callable[[Topology], Flavor | None]) -> Topology:
        return await self._pools.edit_topology(lambda t: t.with_flavor(name, edit(t)))

    async def drain(self, name: str, to: str | None) -> Occupancy:
        """Stop placing queues on the pool, and move those that it has."""

        def set_weight_to_zero(topology: Topology) -> Topology:
            topology.refuse_if_in_flavor(name)
            topology.require([to] if to else [])
            if to == name or not (to or topology.candidates(None, without=name)):
                raise Conflict(
                    "No other pool can take the queues. Give another pool a weight, or name one.",
                    code="nowhere_to_drain",
                )
            if name == DEFAULT_POOL:
                return topology
            return topology.with_pool(name, replace(topology.pool(name), weight=0))

        topology = await self._pools.edit_topology(set_weight_to_zero)

        def request_move(old: Placement) -> Placement:
            if old.move or old.deleting:
                return old
            flavor = old.flavor if str(old.flavor) in topology.flavors else None
            target = to or choose(topology.candidates(flavor, without=name))
            return replace(old, move=Move(target), move_error="")

        await self._edit_queues(name, request_move)
        return await self.occupancy(name)

    async def occupancy(self, name: str) -> Occupancy:
        if name != DEFAULT_POOL:
            (await self.topology()).pool(name)
        queues, moving, error = 0, 0, ""
        async for placement in self._directory.on_pool(name):
            queues, moving = queues + 1, moving + bool(placement.move)
            error = error or placement.move_error
        return Occupancy(queues, moving, error)

    async def refresh(self) -> bool:
        """Ping the pools that are down, reload the topology, and forget pools that were removed."""
        down = [pool for pool in self._pools.open.values() if pool.db.down]
        await asyncio.gather(*(pool.ping() for pool in down), return_exceptions=True)
        with suppress(Unavailable):
            for name, spec in (await self.topology()).specs.items():
                if spec.removed_at is not None and spec.removed_at + FORGET_AFTER <= self._clock():
                    await self._forget(name, spec.removed_at)
        return False

    async def _forget(self, name: str, removed_at: float) -> None:
        occupied = await self._holds_queues(name)
        if occupied:
            log.warning("A queue reached the pool %s as it was removed, so the pool stays", name)

        def forget(topology: Topology) -> Topology:
            specs = dict(topology.specs)
            spec = specs.pop(name, None)
            if spec is None or spec.removed_at != removed_at:
                return topology
            if occupied:
                specs[name] = replace(spec, weight=0, removed_at=None)
            return replace(topology, specs=specs)

        await self._pools.edit_topology(forget)

    async def _connect_and_describe(
        self, name: str, uri: str, weight: int, options: Mapping[str, Any]
    ) -> PoolSpec:
        try:
            pool = Pool(name, open_tables(uri, options), self._clock)
            try:
                database = await identity(pool.db)
                shortfalls = dict(await pool.shortfalls())
            finally:
                await pool.db.close()
        except (BadSetting, Unavailable) as error:
            raise Invalid(f"uri and options give no usable pool: {error.for_operator}") from None
        for risk in shortfalls.values():
            log.warning("Pool %s: %s", name, risk)
        return PoolSpec(uri, weight, database, msgspec.json.encode(options), shortfalls)

    async def _holds_queues(self, name: str) -> bool:
        return await anext(self._directory.on_pool(name), None) is not None

    async def _edit_queues(self, name: str, edit: Callable[[Placement], Placement | None]) -> None:
        def if_still_there(old: Placement) -> Placement | None:
            return edit(old) if old.spot.pool == name else old

        keys = [placement.key async for placement in self._directory.on_pool(name)]
        for start in range(0, len(keys), _EDITS_AT_ONCE):
            some = keys[start : start + _EDITS_AT_ONCE]
            await asyncio.gather(*(self._directory.edit(key, if_still_there) for key in some))
