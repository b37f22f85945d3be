"""The registered pools and flavors. They are one record, so every rule here is atomic."""

import random
from collections.abc import Iterable
from typing import Any

import msgspec
from msgspec import field
from msgspec.structs import replace

from checkerq.errors import Conflict, Invalid, NotFound, quoted
from checkerq.model import Record

DEFAULT_POOL = "default"


class PoolSpec(Record, frozen=True):
    uri: str
    weight: int
    database: str
    """The id stored in the database, which shows whether two URIs lead to the same one."""
    options_json: bytes = b"{}"
    shortfalls: dict[str, str] = field(default_factory=dict)
    removed_at: float | None = None
    """A removed pool stays reachable for a while, in case a queue was being placed on it."""

    @property
    def options(self) -> dict[str, Any]:
        return msgspec.json.decode(self.options_json, type=dict[str, Any])


class Flavor(Record, frozen=True):
    pools: tuple[str, ...]
    capabilities: bytes = b"{}"
    """A JSON value that tells users what to expect."""


class Topology(Record, frozen=True):
    specs: dict[str, PoolSpec] = field(default_factory=dict)
    flavors: dict[str, Flavor] = field(default_factory=dict)

    @property
    def pools(self) -> dict[str, PoolSpec]:
        return {name: spec for name, spec in self.specs.items() if spec.removed_at is None}

    def pool(self, name: str) -> PoolSpec:
        if name not in self.pools:
            raise NotFound(f"There is no pool {quoted(name)}.")
        return self.specs[name]

    def flavor(self, name: str) -> Flavor:
        if name not in self.flavors:
            raise NotFound(f"There is no flavor {quoted(name)}.")
        return self.flavors[name]

    def require(self, pools: Iterable[str]) -> None:
        for name in pools:
            if name != DEFAULT_POOL and name not in self.pools:
                raise Invalid(f"There is no pool {quoted(name)}. Register it first.")

    def candidates(self, flavor: object, without: str | None = None) -> dict[str, int]:
        """The pools that may take a queue, with their weights."""
        weights = {name: spec.weight for name, spec in self.pools.items()}
        if flavor is None:
            fallback: Iterable[str] = [DEFAULT_POOL]
        elif isinstance(flavor, str) and flavor in self.flavors:
            fallback = self.flavors[flavor].pools
            weights = {name: weights.get(name, 0) for name in fallback}
        else:
            known = ", ".join(sorted(self.flavors)) or "none"
            raise Invalid(f"_flavor must name a flavor ({known}), not {quoted(str(flavor))}.")
        weighted = {name: weight for name, weight in weights.items() if weight and name != without}
        return weighted or {name: 1 for name in fallback if name != without}

    def with_pool(self, name: str, spec: PoolSpec) -> "Topology":
        for other, known in self.pools.items():
            if other != name and known.database == spec.database:
                raise Conflict(f"That database is already the pool {quoted(other)}.")
        return replace(self, specs={**self.specs, name: spec})

    def without_pool(self, name: str, now: float) -> "Topology":
        self.refuse_if_in_flavor(name)
        if name not in self.pools:
            return self
        return replace(self, specs={**self.specs, name: replace(self.specs[name], removed_at=now)})

    def refuse_if_in_flavor(self, pool: str) -> None:
        for name, flavor in self.flavors.items():
            if pool in flavor.pools:
                raise Conflict(
                    f"The pool {quoted(pool)} backs the flavor {quoted(name)}. Point the flavor "
                    "at another pool, or remove it, first.",
                    code="pool_backs_flavor",
                )

    def with_flavor(self, name: str, flavor: Flavor | None) -> "Topology":
        if flavor is None:
            return replace(self, flavors={n: f for n, f in self.flavors.items() if n != name})
        self.require(flavor.pools)
        return replace(self, flavors={**self.flavors, name: flavor})


def choose(candidates: dict[str, int]) -> str:
    return random.choices(list(candidates), list(candidates.values()))[0]
