"""Checks and maintenance that an operator's commands run on a store, outside any request."""

import os
from collections.abc import Mapping
from pathlib import Path

from checkerq.clock import Clock
from checkerq.errors import Error
from checkerq.storage.drivers import open_tables
from checkerq.storage.engine.entries import Entries
from checkerq.storage.engine.pool import Pool
from checkerq.storage.engine.tables import CATALOGUE
from checkerq.storage.pooling import handover
from checkerq.storage.pooling.catalogue import DATABASE
from checkerq.storage.pooling.topology import PoolSpec
from checkerq.storage.sqlite import file_of
from checkerq.storage.store import Store


async def check_default_pool(store: Store) -> Mapping[str, str]:
    """Raise if a server cannot use the store. Returns the guarantees that the store lacks."""
    await handover.require_serviceable(store.pools.default.db)
    return await store.pools.default.shortfalls()


async def check_pool(name: str, spec: PoolSpec, clock: Clock) -> Mapping[str, str]:
    """Raise if this is not the registered database. Returns the guarantees that it lacks."""
    if missing := missing_file(spec.uri):
        raise Error(f"{missing} is not there.")
    pool = Pool(name, open_tables(spec.uri, spec.options), clock)
    try:
        found = await Entries(pool.db, CATALOGUE).get(DATABASE, "id")
        if found is None or found.value.decode() != spec.database:
            raise Error("This is not the database that was registered. Was it wiped or replaced?")
        return await pool.shortfalls()
    finally:
        await pool.db.close()


async def copy_catalogue(old: Store, new: Store, new_name: str) -> int:
    """Make `new` take the place of `old`. Returns how many entries were copied."""
    return await handover.hand_over(old.pools.default.db, new.pools.default.db, new_name)


def missing_file(uri: str) -> Path | None:
    """The SQLite file that the URI names, if it does not exist. Connecting would create it."""
    path = file_of(uri)
    return path if path and not os.access(path, os.F_OK) else None
