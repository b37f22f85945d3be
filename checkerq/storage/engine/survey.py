"""Statistics of a whole pool, for monitoring. They read every open message's index entry."""

import math
import random
from collections.abc import Collection

from checkerq.model import OPEN, Listing, QueueKey, Record, Status, Volume
from checkerq.storage import lifecycle
from checkerq.storage.engine.connection import Connection
from checkerq.storage.engine.space import is_full
from checkerq.storage.engine.tables import Tables
from checkerq.storage.engine.writer import open_queues

_SAMPLE_SIZE = 500
_WAITING = Listing(statuses=(Status.READY, Status.DELAYED), limit=1)


class Backlog(Record, frozen=True):
    key: QueueKey
    volume: Volume
    waiting_since: float
    lane: str = ""
    of_submissions: bool = False
    """This and `lane` describe the message that has waited longest."""


class Workload(Record, frozen=True):
    """The open messages of some queues."""

    waiting: int = 0
    claimed: int = 0
    waiting_since: float = math.inf

    def __add__(self, other: "Workload") -> "Workload":
        since = min(self.waiting_since, other.waiting_since)
        return Workload(self.waiting + other.waiting, self.claimed + other.claimed, since)


class Survey(Record, frozen=True):
    volume: Volume
    backlogs: list[Backlog]
    """Queues with waiting messages. If there are very many, the longest and a random sample."""
    pending_deliveries: int
    failed_deliveries: int
    full: bool = False


async def survey(db: Connection) -> Survey:
    return await db.read(_survey, slow=True)


async def workload(db: Connection, uids: Collection[int]) -> Workload:
    def read(tables: Tables) -> Workload:
        if not (total := tables.count_open(uids)):
            return Workload()
        claimed = sum(tables.count(uid, Status.CLAIMED, None) for uid in uids)
        times = (oldest.created_at for uid in uids for oldest in tables.page(uid, _WAITING))
        return Workload(max(0, total - claimed), claimed, min(times, default=math.inf))

    return await db.read(read, slow=True)


def _survey(tables: Tables) -> Survey:
    counts = tables.open_counts()
    volumes = {
        uid: Volume(*(counts.get((uid, status), 0) for status in OPEN))
        for uid in open_queues(tables, {uid for uid, _ in counts})
    }
    lengths = {uid: volume.ready + volume.delayed for uid, volume in volumes.items()}
    busy = sorted(filter(lengths.get, lengths), key=lengths.__getitem__, reverse=True)
    longest, others = busy[:_SAMPLE_SIZE], busy[_SAMPLE_SIZE:]
    backlogs = [
        Backlog(oldest.queue, volumes[uid], oldest.created_at, oldest.lane, oldest.is_submission)
        for uid in longest + random.sample(others, min(len(others), _SAMPLE_SIZE))
        for oldest in tables.page(uid, _WAITING)
    ]
    return Survey(
        Volume(*(sum(getattr(volume, status) for volume in volumes.values()) for status in OPEN)),
        backlogs,
        tables.count_outgoing(0, lifecycle.FAR_FUTURE),
        tables.count_outgoing(math.inf, math.inf),
        is_full(tables.space()),
    )
