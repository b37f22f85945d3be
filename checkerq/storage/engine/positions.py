"""Finds a message's place far back in a long queue, without counting all that is ahead of it.

Every few seconds at most, one pass over a line notes the turn of every STEP-th message. A place is
then the number of those marks ahead of the message, plus a short count from the nearest one.
"""

from bisect import bisect_left
from functools import partial
from typing import NamedTuple

from checkerq.cache import Cache
from checkerq.model import Message
from checkerq.storage.engine.connection import Connection
from checkerq.storage.engine.counting import STALE_AFTER
from checkerq.storage.engine.tables import Line, Tables, Turn

STEP = 2000
_FIRST, _LAST = (-1, -1), (2**63 - 1, 2**63 - 1)


class _Marks(NamedTuple):
    turns: list[Turn]
    total: int


class Positions:
    def __init__(self, db: Connection) -> None:
        self._db = db
        self._marks = Cache(self._mark, db.clock, STALE_AFTER, size=1000, stale_in_outage=True)

    async def ahead_of(self, message: Message, lane: str, lines: list[Line]) -> int:
        """How many of the lane's ready messages are served before this one."""
        uid, turn = message.queue_uid, (message.rank, message.sequence)
        higher = [n.priority for n in lines if n.lane == lane and n.priority > message.priority]
        try:
            count = sum([(await self._marks.get((uid, lane, p))).total for p in higher])
            marks = (await self._marks.get((uid, lane, message.priority))).turns
        except NotImplementedError:
            return await self._db.read(lambda t: t.count_ahead(message, lane, None), slow=True)
        passed, line = bisect_left(marks, turn), Line(lane, message.priority)
        read = partial(_count, uid, line, marks[passed - 1] if passed else _FIRST, turn)
        return count + passed * STEP + (await self._db.read(read, slow=True))[0]

    async def _mark(self, name: tuple[int, str, int]) -> _Marks:
        uid, line, marks = name[0], Line(*name[1:]), list[Turn]()
        while True:
            read = partial(_count, uid, line, marks[-1] if marks else _FIRST, _LAST)
            count, last = await self._db.read(read, slow=True)
            if count < STEP:
                return _Marks(marks, len(marks) * STEP + count)
            marks.append(last)


def _count(uid: int, line: Line, after: Turn, before: Turn, tables: Tables) -> tuple[int, Turn]:
    return tables.count_in_line(uid, line, after, before, STEP)
