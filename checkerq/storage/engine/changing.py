"""Applies a group of changes, and any timeouts that are due, by compare-and-swap."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from checkerq import telemetry
from checkerq.model import Finished, Message, Outage, Outcome
from checkerq.storage import lifecycle, retention
from checkerq.storage.engine.batching import MIN_WEIGHT, Job
from checkerq.storage.engine.tables import QueueState, Swap, Tables
from checkerq.storage.lifecycle import Change
from checkerq.storage.outages import with_suspensions

CATCH_UP_CHUNK = 200
"""At most this many due messages are rewritten at once, so that other work is not delayed."""
_MIN_CHUNK = 4

Queues = dict[int, QueueState]


class Moment(NamedTuple):
    """The time at which a group of writes runs, with the outages before it and its queues."""

    now: float
    outages: Sequence[Outage]
    queues: Queues
    finished: list[Finished]
    """Collects the messages that the group settles."""

    def apply(self, message: Message) -> Message | None:
        """The message as it is at this moment, or None if it is gone."""
        queue, outages = self.queues[message.queue_uid], self.outages
        if queue.suspensions is not None:
            outages = with_suspensions(outages, queue.suspensions, self.now)
        return lifecycle.as_of(retention.extended(message, queue.retention), self.now, outages)


class ChangeJob(Job[Message | None]):
    __slots__ = ("change", "message_id")
    uid: int

    def __init__(self, uid: int, message_id: str, change: Change, adds: int) -> None:
        self.uid, self.message_id, self.change = uid, message_id, change
        self.weight = max(MIN_WEIGHT, adds)


class CatchUpJob(Job[bool]):
    """Applies the timeouts of one chunk of a queue's messages. Gives True if more are due."""

    __slots__ = ()
    uid: int

    def __init__(self, uid: int) -> None:
        self.uid, self.weight = uid, 8 * MIN_WEIGHT


def successor(old: Message, new: Message | None) -> Message | None:
    return new and replace(new, version=old.version + 1)


def swap(tables: Tables, swaps: list[Swap], moment: Moment) -> set[str]:
    """Swap messages that have been brought up to the moment, and count what ended or lapsed."""
    lost, now = tables.swap(swaps), moment.now
    for old, new in swaps:
        if new and new.outcome and not old.outcome and old.id not in lost:
            moment.finished.append(_finished(new, new.outcome))
    ran_out = (
        old
        for old, new in swaps
        if old.visible_at <= now and old.live_claim and not _was_extended(old, new)
    )
    if lapsed := sum(old.id not in lost for old in ran_out):
        telemetry.meters().lapsed.inc(lapsed)
    return lost


def _finished(message: Message, outcome: Outcome) -> Finished:
    lengths = [attempt.ended_at - attempt.started_at for attempt in message.attempts]
    status, run_seconds = outcome.status or message.status, sum(lengths) if lengths else None
    return Finished(message.queue, outcome.at, status, outcome.reason, run_seconds)


def _was_extended(old: Message, new: Message | None) -> bool:
    return bool(new and new.credited_at > old.credited_at and new.live_claim)


def run_changes(tables: Tables, jobs: list[ChangeJob], moment: Moment) -> None:
    now = moment.now
    edits: defaultdict[tuple[int, str], list[ChangeJob]] = defaultdict(list)
    for job in jobs:
        edits[job.uid, job.message_id].append(job)

    swaps: list[Swap] = []
    results: list[tuple[ChangeJob, Message | Exception | None]] = []
    for stored in tables.load(list(edits)):
        current = moment.apply(stored)
        if current is not stored:
            current = successor(stored, current)
        for job in edits.pop((stored.queue_uid, stored.id)):
            try:
                changed = current and job.change(current, now)
            except Exception as error:  # Only this job fails, and the others continue.
                results.append((job, error))
                continue
            if changed is not current:
                current = successor(stored, changed)
            results.append((job, current))
        if current is not stored:
            swaps.append((stored, current))

    lost = swap(tables, swaps, moment) if swaps else set()
    for job, result in results:
        if job.message_id in lost:
            continue
        if isinstance(result, Exception):
            job.fail(result)
        else:
            job.succeed(result)
    for missing in edits.values():
        for job in missing:
            job.succeed(None)


def run_catch_ups(tables: Tables, jobs: list[CatchUpJob], moment: Moment) -> None:
    behind = catch_up(tables, {job.uid for job in jobs}, moment)
    for job in jobs:
        job.succeed(job.uid in behind)


def catch_up(tables: Tables, uids: Collection[int], moment: Moment) -> set[int]:
    """Rewrite a chunk of each queue's due messages. Returns the queues that may have more."""
    chunk = max(_MIN_CHUNK, CATCH_UP_CHUNK // (len(uids) or 1))
    due = tables.due(uids, moment.now, chunk) if uids else []
    if not due:
        return set()
    lost = swap(tables, [(old, successor(old, moment.apply(old))) for old in due], moment)
    counts = Counter(message.queue_uid for message in due)
    full = {uid for uid, count in counts.items() if count >= chunk}
    return full | {message.queue_uid for message in due if message.id in lost}
