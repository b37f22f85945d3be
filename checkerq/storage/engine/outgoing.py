"""Finds due deliveries for each destination separately, so that one backlog delays no other."""

import itertools
import math
import random
from collections import Counter, defaultdict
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
_MESSAGES_AT_ONCE = 500
"""The most that one poll reads for a project."""


async def due(db: Connection, room: Room) -> list[Message]:
    now = db.clock()
    destinations = await db.read(lambda tables: tables.destinations("", LAST, now))
    wanted = _share(destinations, room)

    def read(tables: Tables) -> list[Message]:
        return [m for name, limit in wanted for m in tables.outgoing(name, 0, now, limit)]

    return await db.read(read) if wanted else []


def _share(destinations: list[str], room: Room) -> list[tuple[str, int]]:
    """Choose destinations that have room, from each project in turn, and a limit for each."""
    by_project: defaultdict[str, list[str]] = defaultdict(list)
    for name in random.sample(destinations, len(destinations)):
        by_project[lifecycle.split_destination(name)[0]].append(name)
    in_turn = itertools.chain(*itertools.zip_longest(*by_project.values()))
    limits = ((name, room(*lifecycle.split_destination(name))) for name in in_turn if name)
    chosen = list(itertools.islice((item for item in limits if item[1] > 0), _DESTINATIONS_AT_ONCE))
    counts = Counter(lifecycle.split_destination(name)[0] for name, _ in chosen)
    return [
        (name, min(limit, _MESSAGES_AT_ONCE // counts[lifecycle.split_destination(name)[0]]))
        for name, limit in chosen
    ]


async def undelivered(db: Connection, project: str, failed: bool, limit: int) -> list[Message]:
    start, end = (math.inf, math.inf) if failed else (0.0, lifecycle.FAR_FUTURE)

    def read(tables: Tables) -> list[Message]:
        found: dict[str, Message] = {}
        first = lifecycle.destination(project, "")
        for name in tables.destinations(first, first + LAST, end):
            if len(found) < limit:
                found |= {m.id: m for m in tables.outgoing(name, start, end, limit)}
        return list(found.values())[:limit]

    return await db.read(read, slow=True)


async def projects(db: Connection) -> set[str]:
    """The projects that have a delivery that is pending or has failed."""
    names = await db.read(lambda tables: tables.destinations("", LAST, math.inf), slow=True)
    return {lifecycle.split_destination(name)[0] for name in names}
