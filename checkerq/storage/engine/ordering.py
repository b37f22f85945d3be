"""Gives a new message its sequence and rank, so that serving it later is one index scan."""

import math
import secrets
from collections.abc import Iterable

from cachetools import LRUCache

from checkerq.errors import Invalid
from checkerq.model import Message
from checkerq.storage.engine.tables import Line, QueueState, Tables

MAX_LINES = 256
"""The most (lane, priority) pairs that may have open messages in one queue."""

_BLOCK = (1 << 16) - 1
_QUEUES_REMEMBERED = 20_000


def new_uid() -> int:
    return 1 + secrets.randbits(62)


def new_queue(uid: int, now: float, fence: int) -> QueueState:
    # Sequences start from the time, so a listing marker stays valid if the queue is created again.
    return QueueState(uid, last_sequence=_sequence_at(now), fence=fence)


def _sequence_at(now: float) -> int:
    """This rises faster than any queue's sequences do, so it is above all that were given out."""
    return int(now * 1000) << 20


def block_end(sequence: int) -> int:
    """The last sequence of a block. A block holds messages of one client only.

    A listing that leaves out the reader's own messages skips them a block at a time.
    """
    return sequence | _BLOCK


def serving_order(message: Message) -> tuple[int, int, int]:
    return -message.priority, message.rank, message.sequence


def next_sequence(queue: QueueState, client_id: str) -> int:
    if client_id != queue.last_client:
        queue.last_client, queue.last_sequence = client_id, block_end(queue.last_sequence)
    queue.last_sequence += 1
    return queue.last_sequence


class RestoreGuard:
    """Keeps sequences rising when a database goes back to an earlier state, as in a restore.

    Readers may then hold markers beyond a queue's stored sequence. So the sequence jumps to the
    present time when this process first posts to the queue, and when it is lower than this process
    left it. It does not jump at every post, because listings need a client's blocks to be few.
    """

    def __init__(self) -> None:
        self._written: LRUCache[int, int] = LRUCache(_QUEUES_REMEMBERED)

    def advance(self, queues: Iterable[QueueState], now: float) -> None:
        for queue in queues:
            if queue.last_sequence < self._written.get(queue.uid, math.inf):
                queue.last_sequence = max(queue.last_sequence, _sequence_at(now))

    def remember(self, queues: Iterable[QueueState]) -> None:
        self._written.update((queue.uid, queue.last_sequence) for queue in queues)


class Ranker:
    """Ranks the messages of one transaction.

    Lower ranks are served first, and equal ranks in sequence order. A line's round is the rank of
    its first ready message, so the round advances without claims writing to the queue's record.
    An owner's first open message is ranked in the next round, and each further one a round later.
    """

    def __init__(self, tables: Tables, posts: Iterable[tuple[QueueState, Message]]) -> None:
        self._tables = tables
        owners = list({(q.uid, m.lane, m.priority, m.turn) for q, m in posts if m.turn is not None})
        self._last = dict(zip(owners, tables.last_ranks(owners), strict=True)) if owners else {}
        self._current: set[tuple[int, str, int]] = set()

    def admit(self, queue: QueueState, messages: Iterable[Message]) -> None:
        """Make sure that the queue has a line for each message, or raise `Invalid`."""
        wanted = {(message.lane, message.priority) for message in messages}
        missing = wanted - {(line.lane, line.priority) for line in queue.lines}
        if len(queue.lines) + len(missing) > MAX_LINES:
            kept = wanted | self._tables.held_lines(queue.uid)
            queue.lines = [
                line
                for line in queue.lines
                if (line.lane, line.priority) in kept
                or (queue.uid, line.lane, line.priority) in self._current
                or self._tables.head_rank(queue.uid, line) is not None
            ]
        if len(queue.lines) + len(missing) > MAX_LINES:
            raise Invalid(
                f"A queue holds at most {MAX_LINES} different combinations of requirements "
                "and priority at a time."
            )
        queue.lines += [Line(lane, priority) for lane, priority in missing]

    def rank(self, queue: QueueState, message: Message) -> int:
        peers = [line for line in queue.lines if line.priority == message.priority]
        line = next(line for line in peers if line.lane == message.lane)
        if message.turn is not None:
            owner = (queue.uid, line.lane, line.priority, message.turn)
            # Background messages skip a round, which leaves room for a new owner's message.
            step = 2 if message.background else 1
            rank = max(self._round(queue, line, peers), self._last[owner] or 0) + step
            self._last[owner] = rank
        else:
            # The rank of messages without an owner never decreases, so they stay in order. It
            # follows the round while some owner ranks later, so that they cannot starve that owner.
            if any(peer.top_rank > queue.unowned_rank for peer in peers):
                queue.unowned_rank = max(queue.unowned_rank, self._round(queue, line, peers) + 1)
            rank = queue.unowned_rank
        line.top_rank = max(line.top_rank, rank)
        self._current.add((queue.uid, line.lane, line.priority))
        return rank

    def _round(self, queue: QueueState, line: Line, peers: list[Line]) -> int:
        if (queue.uid, line.lane, line.priority) not in self._current:
            head = self._tables.head_rank(queue.uid, line)
            if head is None:
                # An idle line starts at the round of the busy lines, so it does not overtake them.
                heads = (self._tables.head_rank(queue.uid, p) for p in peers if p is not line)
                busy = [rank for rank in heads if rank is not None]
                head = max(busy) if busy else max(peer.top_rank for peer in peers)
            line.round = max(line.round, head)
        return line.round
