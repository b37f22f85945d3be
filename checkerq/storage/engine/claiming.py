"""Serves a group of claims from one read of each lane's head."""

from collections import Counter, defaultdict, deque

from msgspec.structs import replace

from checkerq.model import ClaimRequest, Message
from checkerq.storage import lifecycle
from checkerq.storage.engine.batching import Job
from checkerq.storage.engine.changing import Queues, catch_up
from checkerq.storage.engine.ordering import serving_order
from checkerq.storage.engine.tables import Swap, Tables

MAX_SCAN = 500
"""Messages read from one lane at a time, which bounds a group's memory."""

Lane = tuple[int, str]


class Take(Job[list[Message]]):
    __slots__ = ("request",)
    uid: int

    def __init__(self, uid: int, request: ClaimRequest) -> None:
        self.uid, self.request = uid, request


def run(tables: Tables, queues: Queues, jobs: list[Take], now: float) -> None:
    served: list[tuple[Take, list[Lane]]] = []
    demand: Counter[Lane] = Counter()
    for job in jobs:
        lanes = [(job.uid, name) for name in queues[job.uid].lanes if job.request.serves(name)]
        served.append((job, lanes))
        for lane in lanes:
            demand[lane] += job.request.limit

    behind = catch_up(tables, {uid for uid, _ in demand}, now)
    scans = [(uid, name, min(wanted, MAX_SCAN)) for (uid, name), wanted in demand.items()]
    heads: defaultdict[Lane, deque[Message]] = defaultdict(deque)
    for message in tables.ready(scans) if scans else ():
        if message.expires_at > now:
            heads[message.queue_uid, message.lane].append(message)
        else:
            behind.add(message.queue_uid)
    # In these lanes an empty hand does not prove that nothing can be claimed.
    unsure = {lane for lane in demand if lane[0] in behind or len(heads[lane]) >= MAX_SCAN}

    swaps: list[Swap] = []
    hands = [_deal(job.request, [heads[n] for n in lanes], now, swaps) for job, lanes in served]
    lost = tables.swap(swaps) if swaps else set()
    if lost:
        unsure.update((old.queue_uid, old.lane) for old, _ in swaps if old.id in lost)
    for (job, lanes), hand in zip(served, hands, strict=True):
        won = [message for message in hand if message.id not in lost]
        if won or unsure.isdisjoint(lanes):
            job.succeed(won)


def _deal(
    request: ClaimRequest, lanes: list[deque[Message]], now: float, swaps: list[Swap]
) -> list[Message]:
    hand: list[Message] = []
    while len(hand) < request.limit and (lanes := [lane for lane in lanes if lane]):
        old = min(lanes, key=lambda lane: serving_order(lane[0])).popleft()
        hand.append(replace(lifecycle.take(old, now, request), version=old.version + 1))
        swaps.append((old, hand[-1]))
    return hand
