"""Stores a group of posts. It runs inside one transaction."""

from collections.abc import Sequence

from msgspec.structs import replace

from checkerq.errors import Invalid
from checkerq.model import Message, QueueKey, Status
from checkerq.storage import lifecycle
from checkerq.storage.engine import ordering
from checkerq.storage.engine.batching import Job
from checkerq.storage.engine.changing import successor
from checkerq.storage.engine.tables import QueueState, Raced, Tables

NO_METADATA = b"{}"


class Post(Job[list[Message]]):
    __slots__ = ("key", "messages")

    def __init__(self, key: QueueKey, messages: Sequence[Message]) -> None:
        self.key, self.messages = key, messages


def run(tables: Tables, jobs: list[Post], now: float) -> None:
    queues = _queues(tables, {job.key for job in jobs}, now)
    posts = [(queues[job.key], message) for job in jobs for message in job.messages]
    earlier = _earlier(tables, posts, now)
    ranker = ordering.Ranker(tables, posts)
    fresh: list[Message] = []
    for job in jobs:
        queue = queues[job.key]
        try:
            ranker.admit(queue, job.messages)
        except Invalid as error:
            job.fail(error)
            continue
        stored = []
        for draft in job.messages:
            message = earlier.get((queue.uid, draft.idempotency_key))
            if message is None:
                message = replace(
                    draft,
                    status=Status.DELAYED if draft.visible_at > now else Status.READY,
                    queue_uid=queue.uid,
                    sequence=ordering.next_sequence(queue, draft.client_id),
                    rank=ranker.rank(queue, draft),
                )
                fresh.append(message)
                if message.idempotency_key is not None:
                    earlier[queue.uid, message.idempotency_key] = message
            stored.append(message)
        job.succeed(stored)
    # Writing the queue first makes concurrent posters take turns, in sequence order.
    for queue in queues.values():
        queue.version += 1
    tables.save_queues(list(queues.values()))
    if fresh:
        tables.insert(fresh)


def _queues(tables: Tables, keys: set[QueueKey], now: float) -> dict[QueueKey, QueueState]:
    queues = tables.queues(keys)
    for key in keys - queues.keys():
        queues[key] = ordering.new_queue(key, now)
        tables.add_queue(queues[key], NO_METADATA)
    return queues


def _earlier(
    tables: Tables, posts: list[tuple[QueueState, Message]], now: float
) -> dict[tuple[int, str | None], Message]:
    """The stored messages that hold these posts' idempotency keys, brought up to date."""
    keys = {(q.uid, m.idempotency_key) for q, m in posts if m.idempotency_key is not None}
    if not keys:
        return {}
    found = [(old, lifecycle.as_of(old, now)) for old in tables.by_idempotency_key(keys)]
    found = [(old, new if new is old else successor(old, new)) for old, new in found]
    swaps = [(old, new) for old, new in found if new is not old]
    if swaps and tables.swap(swaps):
        raise Raced
    return {(new.queue_uid, new.idempotency_key): new for _, new in found if new is not None}
