"""A look over a whole pool, for monitoring. It reads every open message's index entry."""

import math
import random

from checkerq.model import OPEN, Listing, QueueKey, Record, Status, Volume
from checkerq.storage import lifecycle
from checkerq.storage.engine.connection import Connection
from checkerq.storage.engine.tables import Tables
from checkerq.storage.engine.writer import open_queues

_LOOKED_INTO = 1000
_WAITING = Listing(statuses=(Status.READY, Status.DELAYED), limit=1)


class Backlog(Record, frozen=True):
    key: QueueKey
    volume: Volume
    waiting_since: float


class Survey(Record, frozen=True):
    volume: Volume
    backlogs: list[Backlog]
    """The queues with something waiting: the deepest, and of very many others a sample."""
    pending_deliveries: int
    failed_deliveries: int


async def survey(db: Connection) -> Survey:
    return await db.read(_survey, slow=True)


def _survey(tables: Tables) -> Survey:
    counts = tables.open_counts()
    volumes = {
        uid: Volume(*(counts.get((uid, status), 0) for status in OPEN))
        for uid in open_queues(tables, {uid for uid, _ in counts})
    }
    depths = {uid: volume.ready + volume.delayed for uid, volume in volumes.items()}
    busy = sorted(filter(depths.get, depths), key=depths.__getitem__, reverse=True)
    deepest, others = busy[: _LOOKED_INTO // 2], busy[_LOOKED_INTO // 2 :]
    backlogs = [
        Backlog(oldest.queue, volumes[uid], oldest.created_at)
        for uid in deepest + random.sample(others, min(len(others), _LOOKED_INTO // 2))
        for oldest in tables.page(uid, _WAITING)
    ]
    return Survey(
        Volume(*(sum(getattr(volume, status) for volume in volumes.values()) for status in OPEN)),
        backlogs,
        tables.count_outgoing(0, lifecycle.FAR_FUTURE),
        tables.count_outgoing(math.inf, math.inf),
    )
