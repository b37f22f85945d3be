"""Copies the catalogue to another store, which then takes over as the servers' `--store`."""

import asyncio
import math

from checkerq.errors import BadSetting, Conflict
from checkerq.model import Entry
from checkerq.storage.engine import writer
from checkerq.storage.engine.connection import Connection
from checkerq.storage.engine.entries import Entries
from checkerq.storage.engine.tables import CATALOGUE
from checkerq.storage.pooling.catalogue import DATABASE, SEALED, identity
from checkerq.storage.pooling.copying import copy_entries
from checkerq.storage.pooling.placement import PLACEMENTS
from checkerq.storage.pooling.topology import DEFAULT_POOL

_INCOMING = "incoming"
_AT_ONCE = 50


async def hand_over(source: Connection, target: Connection, target_name: str) -> int:
    """Returns how many entries were copied. If it is interrupted, run it again.

    The source is first sealed, which makes its catalogue read-only. Servers that still use it
    serve the existing queues, but refuse catalogue changes, which the new store would miss.
    """
    old, new = Entries(source, CATALOGUE), Entries(target, CATALOGUE)
    source_id, target_id = await identity(source), await identity(target)
    if source_id == target_id:
        raise Conflict("Those are one and the same store.")
    seal, incoming = await old.get(DATABASE, SEALED), await new.get(DATABASE, _INCOMING)
    if seal is not None and seal.alias != target_id:
        raise Conflict(f"This catalogue has already moved to {seal.value.decode()}.")
    if await _names(target) and (incoming is None or incoming.value.decode() != source_id):
        raise Conflict("The new store already has a catalogue. Choose an unused database.")

    # A sealed source cannot be drained, so a second run skips to the check that can unseal it.
    if seal is None:
        await _require_drained(source)
    await _set(new, _INCOMING, Entry(DATABASE, _INCOMING, source_id.encode()))
    await _set(old, SEALED, Entry(DATABASE, SEALED, target_name.encode(), alias=target_id))
    if not source.tables.single_writer:
        await asyncio.sleep(writer.FENCE_SECONDS)
    try:
        await _require_drained(source)
    except Conflict:
        await _set(old, SEALED, None)
        await _set(new, _INCOMING, None)
        raise

    names = await _names(source)
    for start in range(0, len(names), _AT_ONCE):
        some = names[start : start + _AT_ONCE]
        await asyncio.gather(
            *(copy_entries(source, CATALOGUE, target, CATALOGUE, kind, [key]) for kind, key in some)
        )
    await _set(new, _INCOMING, None)
    return len(names)


async def require_serviceable(db: Connection) -> None:
    """Raise if the catalogue has moved to another store, or is only partly copied into this one."""
    own = Entries(db, CATALOGUE)
    if seal := await own.get(DATABASE, SEALED):
        raise BadSetting(f"This store's catalogue has moved. Use --store {seal.value.decode()}.")
    if await own.get(DATABASE, _INCOMING):
        raise BadSetting(
            "This store's catalogue is half copied. Run `checkerq catalogue copy` again."
        )


async def _require_drained(source: Connection) -> None:
    if await source.read(lambda tables: tables.entry_group(PLACEMENTS.name, DEFAULT_POOL, "", 1)):
        raise Conflict("The default pool holds queues. Run `checkerq pool drain default` first.")
    if await source.read(lambda tables: tables.due_entries(PLACEMENTS.name, math.inf, 1)):
        raise Conflict("Queues are still being moved or deleted. Try again when that is done.")


async def _names(db: Connection) -> list[tuple[str, str]]:
    versions = await db.read(lambda tables: tables.entry_versions(CATALOGUE), slow=True)
    return [(kind, key) for kind, key in versions if kind != DATABASE]


async def _set(entries: Entries, key: str, entry: Entry | None) -> None:
    await entries.edit(DATABASE, key, lambda _: entry)
