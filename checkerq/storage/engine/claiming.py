"""Serves a group of claims from one read of each lane's head."""

import time
from collections import Counter, defaultdict, deque
from typing import NamedTuple

from msgspec.structs import replace

from checkerq.model import ClaimRequest, Message, Status
from checkerq.storage import lifecycle
from checkerq.storage.engine.batching import MIN_WEIGHT, Job
from checkerq.storage.engine.changing import Moment, Queues, catch_up
from checkerq.storage.engine.ordering import serving_order
from checkerq.storage.engine.tables import ReadyScan, Swap, Tables

MAX_SCAN = 1000
"""A group reads at most this many messages, shared among its lanes, to limit its memory."""
CURSOR_SECONDS = 1.0
_CURSOR_FACTOR = 40
"""A cursor is kept for this many times as long as the read from the head of the lane took."""
_RETRY_SECONDS = 0.4
"""How long a claim tries to replace messages that it lost in a race.

This is less than FENCE_SECONDS, so that a move cannot miss what the claim's earlier tries wrote.
"""

Lane = tuple[int, str]


class ClaimJob(Job[list[Message]]):
    __slots__ = ("claimed", "full", "request", "retry_until")
    uid: int

    def __init__(self, uid: int, request: ClaimRequest) -> None:
        self.uid, self.request, self.weight = uid, request, MIN_WEIGHT * max(1, request.limit // 2)
        self.full = False
        """Whether the next message would have taken it over its limit in bytes."""
        self.claimed: list[Message] = []
        """The messages that earlier tries of this job have already claimed."""
        self.retry_until = time.monotonic() + _RETRY_SECONDS

    @property
    def wanted(self) -> int:
        return self.request.limit - len(self.claimed)

    def reject(self) -> None:
        if self.claimed:
            self.succeed(self.claimed)
        else:
            super().reject()


class _Cursor(NamedTuple):
    last: Message
    until: float


class Claimer:
    """Under load, a group of claims continues reading where the previous group stopped.

    A database that keeps old versions of rows must pass every recently claimed message to reach
    the head of a lane. A cursor skips those messages. In exchange, a message that becomes ready
    again may wait up to CURSOR_SECONDS, but only while other messages are being served.
    """

    def __init__(self) -> None:
        self._cursors: dict[Lane, _Cursor] = {}

    def run(self, tables: Tables, queues: Queues, jobs: list[ClaimJob], moment: Moment) -> None:
        now = moment.now
        served: list[tuple[ClaimJob, list[Lane]]] = []
        demand: Counter[Lane] = Counter()
        for job in jobs:
            lanes = [(job.uid, name) for name in queues[job.uid].lanes if job.request.serves(name)]
            served.append((job, lanes))
            for lane in lanes:
                demand[lane] += job.wanted

        started = time.monotonic()
        self._cursors = {lane: c for lane, c in self._cursors.items() if c.until > started}
        cursors = {lane: self._cursors.pop(lane) for lane in demand if lane in self._cursors}
        after = {lane: cursor.last for lane, cursor in cursors.items()}
        heads, incomplete = self._read_heads(tables, demand, after, moment)
        until = started + min(CURSOR_SECONDS, _CURSOR_FACTOR * (time.monotonic() - started))
        for lane, head in () if tables.single_writer else heads.items():
            busy = len(head) >= demand[lane] and (len(jobs) > 1 or lane in cursors)
            if busy and len(queues[lane[0]].lines) == 1:
                expiry = cursors[lane].until if lane in cursors else until
                self._cursors[lane] = _Cursor(head[-1], expiry)

        swaps: list[Swap] = []
        batches = [_allocate(job, [heads[n] for n in lanes], now, swaps) for job, lanes in served]
        lost = tables.swap(swaps) if swaps else set()
        if lost:
            incomplete.update((old.queue_uid, old.lane) for old, _ in swaps if old.id in lost)
        for (job, lanes), batch in zip(served, batches, strict=True):
            won = job.claimed + [message for message in batch if message.id not in lost]
            if len(won) == job.request.limit or (won and job.full) or incomplete.isdisjoint(lanes):
                job.succeed(won)
            elif not tables.single_writer and time.monotonic() < job.retry_until:
                job.claimed = won
            elif won:
                job.succeed(won)

    def _read_heads(
        self, tables: Tables, demand: Counter[Lane], after: dict[Lane, Message], moment: Moment
    ) -> tuple[defaultdict[Lane, deque[Message]], set[Lane]]:
        """Returns each lane's first ready messages, and the lanes in which some may be missed."""
        behind = catch_up(tables, {lane[0] for lane in demand if lane not in after}, moment)
        most = max(1, MAX_SCAN // (len(demand) or 1))
        scans = [ReadyScan(*lane, min(n, most), after.get(lane)) for lane, n in demand.items()]
        heads: defaultdict[Lane, deque[Message]] = defaultdict(deque)
        for message in tables.ready(scans) if scans else ():
            if message.status is Status.READY and message.expires_at > moment.now:
                heads[message.queue_uid, message.lane].append(message)
            else:
                behind.add(message.queue_uid)
        cut_short = {lane for lane in demand if lane[0] in behind or len(heads[lane]) >= most}
        return heads, cut_short | after.keys()


def _allocate(
    job: ClaimJob, lanes: list[deque[Message]], now: float, swaps: list[Swap]
) -> list[Message]:
    batch: list[Message] = []
    room = job.request.max_bytes - sum(message.size for message in job.claimed)
    while len(batch) < job.wanted and (lanes := [lane for lane in lanes if lane]):
        first = min(lanes, key=lambda lane: serving_order(lane[0]))
        room -= first[0].size
        job.full = room < 0 and bool(batch or job.claimed)
        if job.full:
            break
        old = first.popleft()
        batch.append(replace(lifecycle.take(old, now, job.request), version=old.version + 1))
        swaps.append((old, batch[-1]))
    return batch
