"""Serves a group of claims from one read of each lane's head."""

import time
from collections import Counter, defaultdict, deque
from typing import NamedTuple

from msgspec.structs import replace

from checkerq.model import ClaimRequest, Message
from checkerq.storage import lifecycle
from checkerq.storage.engine.batching import Job
from checkerq.storage.engine.changing import Queues, catch_up
from checkerq.storage.engine.ordering import serving_order
from checkerq.storage.engine.tables import ReadyScan, Swap, Tables

MAX_SCAN = 500
"""Messages read from one lane at a time, which bounds a group's memory."""
BOOKMARK_SECONDS = 1.0
_BOOKMARK_PAYOFF = 40
"""A bookmark lasts this many times as long as reading from the head took."""
_TOP_UP_SECONDS = 0.4
"""Less than FENCE_SECONDS, so that a hand carried over is known to have landed in time."""

Lane = tuple[int, str]


class ClaimJob(Job[list[Message]]):
    __slots__ = ("hand", "request", "top_up_until")
    uid: int

    def __init__(self, uid: int, request: ClaimRequest) -> None:
        self.uid, self.request = uid, request
        self.hand: list[Message] = []
        """What it has won so far, while it tries to make up for messages lost in a race."""
        self.top_up_until = time.monotonic() + _TOP_UP_SECONDS

    @property
    def wanted(self) -> int:
        return self.request.limit - len(self.hand)

    def reject(self) -> None:
        if self.hand:
            self.succeed(self.hand)
        else:
            super().reject()


class _Bookmark(NamedTuple):
    last: Message
    until: float


class Claimer:
    """Under load, a group reads on from where the last one stopped.

    A database that keeps old versions walks over every recently served message on its way to
    the head of a lane. A bookmark skips them. The price is that a message which has just come
    back waits up to BOOKMARK_SECONDS for its turn, and only while others are being served.
    """

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._bookmarks: dict[Lane, _Bookmark] = {}

    def run(self, queues: Queues, jobs: list[ClaimJob], now: float) -> None:
        served: list[tuple[ClaimJob, list[Lane]]] = []
        demand: Counter[Lane] = Counter()
        for job in jobs:
            lanes = [(job.uid, name) for name in queues[job.uid].lanes if job.request.serves(name)]
            served.append((job, lanes))
            for lane in lanes:
                demand[lane] += job.wanted

        started = time.monotonic()
        self._bookmarks = {
            lane: mark for lane, mark in self._bookmarks.items() if mark.until > started
        }
        marks = {lane: self._bookmarks.pop(lane) for lane in demand if lane in self._bookmarks}
        heads, unsure = self._read_heads(demand, {n: mark.last for n, mark in marks.items()}, now)
        until = started + min(BOOKMARK_SECONDS, _BOOKMARK_PAYOFF * (time.monotonic() - started))
        for lane, head in () if self._tables.single_writer else heads.items():
            busy = len(head) >= demand[lane] and (len(jobs) > 1 or lane in marks)
            if busy and len(queues[lane[0]].lines) == 1:
                self._bookmarks[lane] = _Bookmark(
                    head[-1], marks[lane].until if lane in marks else until
                )

        swaps: list[Swap] = []
        hands = [_deal(job, [heads[n] for n in lanes], now, swaps) for job, lanes in served]
        lost = self._tables.swap(swaps) if swaps else set()
        if lost:
            unsure.update((old.queue_uid, old.lane) for old, _ in swaps if old.id in lost)
        for (job, lanes), hand in zip(served, hands, strict=True):
            won = job.hand + [message for message in hand if message.id not in lost]
            if len(won) == job.request.limit or unsure.isdisjoint(lanes):
                job.succeed(won)
            elif not self._tables.single_writer and time.monotonic() < job.top_up_until:
                job.hand = won
            elif won:
                job.succeed(won)

    def _read_heads(
        self, demand: Counter[Lane], marks: dict[Lane, Message], now: float
    ) -> tuple[defaultdict[Lane, deque[Message]], set[Lane]]:
        """Also returns the lanes where an empty hand does not prove that nothing is there."""
        behind = catch_up(self._tables, {lane[0] for lane in demand if lane not in marks}, now)
        scans = [ReadyScan(*lane, min(n, MAX_SCAN), marks.get(lane)) for lane, n in demand.items()]
        heads: defaultdict[Lane, deque[Message]] = defaultdict(deque)
        for message in self._tables.ready(scans) if scans else ():
            if message.expires_at > now:
                heads[message.queue_uid, message.lane].append(message)
            else:
                behind.add(message.queue_uid)
        cut_short = {lane for lane in demand if lane[0] in behind or len(heads[lane]) >= MAX_SCAN}
        return heads, cut_short | marks.keys()


def _deal(
    job: ClaimJob, lanes: list[deque[Message]], now: float, swaps: list[Swap]
) -> list[Message]:
    hand: list[Message] = []
    while len(hand) < job.wanted and (lanes := [lane for lane in lanes if lane]):
        old = min(lanes, key=lambda lane: serving_order(lane[0])).popleft()
        hand.append(replace(lifecycle.take(old, now, job.request), version=old.version + 1))
        swaps.append((old, hand[-1]))
    return hand
