"""Finds due deliveries for each destination separately, so that one backlog delays no other."""

import math
import random
from collections.abc import Callable

from checkerq.model import Message
from checkerq.storage import lifecycle
from checkerq.storage.engine.connection import Connection
from checkerq.storage.engine.entries import LAST
from checkerq.storage.engine.tables import Tables

Room = Callable[[str, str], int]
"""How many deliveries the caller can take for a project and a place."""

_DESTINATIONS_AT_ONCE = 100
"""Each destination costs one query, and a pool that takes too long to answer is skipped."""


async def due(db: Connection, room: Room) -> list[Message]:
    now = db.clock()
    destinations = await db.read(lambda tables: tables.destinations("", LAST, now))
    limits = {name: room(*lifecycle.split_destination(name)) for name in destinations}
    with_room = [(name, limit) for name, limit in limits.items() if limit > 0]
    wanted = random.sample(with_room, min(len(with_room), _DESTINATIONS_AT_ONCE))

    def read(tables: Tables) -> list[Message]:
        return [m for name, limit in wanted for m in tables.outgoing(name, 0, now, limit)]

    return await db.read(read) if wanted else []


async def undelivered(db: Connection, project: str, failed: bool, limit: int) -> list[Message]:
    start, end = (math.inf, math.inf) if failed else (0.0, lifecycle.FAR_FUTURE)

    def read(tables: Tables) -> list[Message]:
        found: list[Message] = []
        first = lifecycle.destination(project, "")
        for name in tables.destinations(first, first + LAST, end):
            if len(found) < limit:
                found += tables.outgoing(name, start, end, limit - len(found))
        return found

    return await db.read(read, slow=True)
