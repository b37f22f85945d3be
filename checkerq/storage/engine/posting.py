"""Stores a group of posts. It runs inside one transaction."""

from collections.abc import Sequence

from msgspec.structs import replace

from checkerq.errors import Invalid, StorageFull
from checkerq.model import Message, Status
from checkerq.storage.engine import ordering, parts
from checkerq.storage.engine.batching import MIN_WEIGHT, Job
from checkerq.storage.engine.changing import Moment, Queues, successor, swap
from checkerq.storage.engine.owners import Numberer, Overtaken
from checkerq.storage.engine.space import require_room
from checkerq.storage.engine.tables import QueueState, Raced, Tables

_RECORD_BYTES = 2 << 10
"""Stands for the cost of a record and its index entries."""


class PostJob(Job[list[Message]]):
    __slots__ = ("contended", "messages")
    uid: int

    def __init__(self, uid: int, messages: Sequence[Message]) -> None:
        self.uid, self.messages = uid, messages
        self.weight = max(MIN_WEIGHT, sum(message.size + _RECORD_BYTES for message in messages))
        self.contended = False
        """Whether another writer has been found to be writing to its queue."""


def run(
    tables: Tables,
    queues: Queues,
    jobs: list[PostJob],
    moment: Moment,
    restores: ordering.RestoreGuard,
) -> None:
    now = moment.now
    posted_to, space = [queues[uid] for uid in {job.uid for job in jobs}], tables.space()
    restores.advance(posted_to, now)
    posts = [(queues[job.uid], message) for job in jobs for message in job.messages]
    earlier = _earlier(tables, posts, moment)
    ranker = ordering.Ranker(tables, posts)
    numberer = Numberer(tables, ((queue.uid, message) for queue, message in posts))
    fresh: list[Message] = []
    for job in jobs:
        queue = queues[job.uid]
        try:
            if new := [m for m in job.messages if (queue.uid, m.idempotency_key) not in earlier]:
                require_room(space, job.weight, new_work=any(m.outcome is None for m in new))
            numberer.admit(queue.uid, new)
            ranker.admit(queue, job.messages)
        except (Invalid, Overtaken, StorageFull) as error:
            job.fail(error)
            continue
        first = job.messages[0] if job.messages else None
        if first and first.outcome and (receipt := earlier.get((queue.uid, first.idempotency_key))):
            job.succeed([receipt])
            continue
        stored = []
        for draft in job.messages:
            message = earlier.get((queue.uid, draft.idempotency_key))
            if message is None:
                message = replace(
                    draft,
                    status=Status.DELAYED if draft.visible_at > now else draft.status,
                    queue_uid=queue.uid,
                    sequence=ordering.next_sequence(queue, draft.client_id),
                    rank=ranker.rank(queue, draft),
                )
                message = numberer.numbered(message)
                fresh.append(message)
                queue.posted += message.outcome is None
                if message.idempotency_key is not None:
                    earlier[queue.uid, message.idempotency_key] = message
            stored.append(message)
        job.succeed(stored)
    # Writing the queue first makes concurrent posters take turns, in sequence order.
    for queue in posted_to:
        queue.version += 1
    tables.save_queues(posted_to)
    restores.remember(posted_to)
    if fresh:
        tables.insert(fresh)


def _earlier(
    tables: Tables, posts: list[tuple[QueueState, Message]], moment: Moment
) -> dict[tuple[int, str | None], Message]:
    """The stored messages that hold these posts' idempotency keys, brought up to date."""
    keys = {(q.uid, m.idempotency_key) for q, m in posts if m.idempotency_key is not None}
    if not keys:
        return {}
    found = [(old, moment.apply(old)) for old in tables.by_idempotency_key(keys)]
    found = [(old, new if new is old else successor(old, new)) for old, new in found]
    # A key is free again once its message has been reduced. A driver indexes keys only when it
    # inserts, so such a message is removed and stored again without its key.
    freed = [new for _, new in found if new and new.is_reduced]
    found = [(old, None if new and new.is_reduced else new) for old, new in found]
    again = [replace(_whole(tables, m), idempotency_key=None, version=m.version + 1) for m in freed]
    swaps = [(old, new) for old, new in found if new is not old]
    if swaps and swap(tables, swaps, moment):
        raise Raced
    if again:
        tables.insert(again)
    return {(new.queue_uid, new.idempotency_key): new for _, new in found if new is not None}


def _whole(tables: Tables, message: Message) -> Message:
    tokens = [part.token for part in message.parts]
    return parts.join(message, tables.parts(tokens)) if tokens else message
