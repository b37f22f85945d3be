"""The steps that tests of pools, flavors and moves share."""

from tests.support.calls import ok
from tests.support.mongod import free_port

POOLS, FLAVORS = "/v1.1/pools", "/v1.1/flavors"


def sqlite_uri(folder, name):
    return f"sqlite://{folder}/{name}.db"


def unreachable_uri(credentials=""):
    """MongoDB on a closed loopback port, with little patience."""
    return f"mongodb://{credentials}127.0.0.1:{free_port()}/db?serverSelectionTimeoutMS=50"


def move_path(queue="jobs"):
    return f"/admin/v1/queue/{queue}/move"


def drain_path(pool):
    return f"/admin/v1/pool/{pool}/drain"


async def add_pools(api, folder, **weights):
    for name, weight in weights.items():
        pool = {"uri": sqlite_uri(folder, name), "weight": weight}
        ok(await api.put(f"{POOLS}/{name}", json=pool), 201)


async def pool_of(api, queue="jobs"):
    return ok(await api.get(move_path(queue)))["pool"]


async def finish_moves(api):
    """An in-process node runs no background duty by itself."""
    while await api.node.moves.run_once():
        pass
