"""How a scenario is declared."""

from collections.abc import AsyncIterator, Callable, Mapping
from typing import NamedTuple

from tools.bench.neighbours.heavy_tenant import HeavyTenant

Steps = Callable[[HeavyTenant], AsyncIterator[str]]
"""Yields the name of each step before it takes that step. Each step is one row of the report."""

PAGE = 200
"""Ten times the default limit on a page, a post, a claim and a lease."""

_LIMITS = {
    "limits.max_queues_per_page": PAGE,
    "limits.max_messages_per_page": PAGE,
    "limits.max_messages_per_post": PAGE,
    "limits.max_messages_per_claim": PAGE,
    "grading.max_lease_count": PAGE,
}


class Scenario(NamedTuple):
    name: str
    steps: Steps
    settings: Mapping[str, int]
    slow_parts: bool
    """Whether the server runs inside `tools.bench.slow_parts`."""
    separate_catalogue: bool
    """Whether the catalogue has its own mongod, with the tenants' queues in another pool."""
    warm_up: bool
    """Whether the second tenant's first calls are left out. One scenario measures those alone."""


def scenario(
    settings: Mapping[str, int] | None = None,
    *,
    slow_parts: bool = False,
    separate_catalogue: bool = False,
    warm_up: bool = True,
) -> Callable[[Steps], Scenario]:
    def declare(steps: Steps) -> Scenario:
        name = steps.__name__.replace("_", "-")
        return Scenario(
            name, steps, {**_LIMITS, **(settings or {})}, slow_parts, separate_catalogue, warm_up
        )

    return declare
