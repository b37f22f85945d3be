"""Checks and maintenance that an operator's commands run on a store, outside any request."""

import asyncio
import os
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path

from checkerq.clock import Clock
from checkerq.errors import Error
from checkerq.storage.drivers import open_tables
from checkerq.storage.engine.entries import Entries
from checkerq.storage.engine.pool import Pool
from checkerq.storage.engine.slices import SLICE_BYTES, SLICE_ITEMS
from checkerq.storage.engine.space import is_full
from checkerq.storage.engine.tables import CATALOGUE, Raced
from checkerq.storage.pooling import handover
from checkerq.storage.pooling.catalogue import DATABASE
from checkerq.storage.pooling.topology import PoolSpec
from checkerq.storage.sqlite import file_of, files
from checkerq.storage.sqlite.database import Database
from checkerq.storage.sqlite.tables import SqliteTables
from checkerq.storage.store import Store


async def check_default_pool(store: Store) -> Mapping[str, str]:
    """Raise if a server cannot use the store. Returns its risks, by name."""
    await handover.require_serviceable(store.pools.default.db)
    return await _risks(store.pools.default)


async def check_pool(name: str, spec: PoolSpec, clock: Clock) -> Mapping[str, str]:
    """Raise if this is not the registered database. Returns its risks, by name."""
    exposed = await check_file(spec.uri)
    if missing := missing_file(spec.uri):
        raise Error(f"{missing} is not there.")
    pool = Pool(name, open_tables(spec.uri, spec.options), clock)
    try:
        found = await Entries(pool.db, CATALOGUE).get(DATABASE, "id")
        if found is None or found.value.decode() != spec.database:
            raise Error("This is not the database that was registered. Was it wiped or replaced?")
        return {**await _risks(pool), **exposed}
    finally:
        await pool.db.close()


async def check_file(uri: str) -> Mapping[str, str]:
    """If the URI names a SQLite file, read all of it, and raise if it is emptied or damaged."""
    if path := file_of(uri):
        await asyncio.to_thread(files.verify, path)
        if not missing_file(uri) and files.others_can_read(path):
            return {"private": f"Every user of this machine can read {path}. Give it mode 0600."}
    return {}


async def _risks(pool: Pool) -> Mapping[str, str]:
    full = {"room": "Its disk is full, so new work is refused."}
    return {**await pool.shortfalls(), **(full if is_full(await pool.space()) else {})}


def shrink_file(path: Path) -> None:
    """Remove what deleted queues and messages have left in a SQLite file, and shrink it."""
    database = Database(path, durable=True)
    tables = SqliteTables(database)
    with closing(tables), tables.connection():
        while (uid := tables.dropped_queue()) is not None or tables.has_unused_parts():
            with suppress(Raced), tables.transaction():
                if uid is None:
                    tables.purge_parts(SLICE_BYTES)
                else:
                    tables.purge(uid, SLICE_ITEMS)
        database.vacuum()


async def copy_catalogue(old: Store, new: Store, new_name: str) -> int:
    """Make `new` take the place of `old`. Returns how many entries were copied."""
    return await handover.hand_over(old.pools.default.db, new.pools.default.db, new_name)


def missing_file(uri: str) -> Path | None:
    """The SQLite file that the URI names, if it does not exist. Connecting would create it."""
    path = file_of(uri)
    return path if path and not os.access(path, os.F_OK) else None
