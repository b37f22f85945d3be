"""Reads every record of a queue, a slice at a time, whatever their sizes."""

from checkerq.model import Message
from checkerq.storage.engine.pool import Pool
from checkerq.storage.engine.slices import SLICE_ITEMS, first_slice

_FEWEST = 16


class RecordScan:
    """It goes in the order of ids, and so can be continued from `after` in any pool."""

    def __init__(self, after: str = "") -> None:
        self.after, self._limit = after, _FEWEST

    async def next(self, pool: Pool, uid: int) -> list[Message] | None:
        """The next records as they are stored, or None at the end."""
        sizes = await pool.db.read(lambda t: t.message_sizes(uid, self.after, self._limit))
        if not (ids := first_slice(sorted(sizes), sizes.__getitem__)):
            return None
        records = await pool.db.read(lambda tables: tables.load([(uid, i) for i in ids]))
        # Finding a size may read the record, so ask for few more than a slice can take.
        self.after, self._limit = ids[-1], max(_FEWEST, min(2 * len(ids), SLICE_ITEMS))
        return records
