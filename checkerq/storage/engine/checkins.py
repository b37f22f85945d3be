"""A server's writes to the record of a pool's uptime."""

from checkerq.errors import Unavailable
from checkerq.model import Entry
from checkerq.storage.engine import uptime
from checkerq.storage.engine.connection import Connection
from checkerq.storage.engine.entries import Entries
from checkerq.storage.engine.tables import CATALOGUE


class CheckIns:
    def __init__(self, db: Connection) -> None:
        self._db, self._entries = db, Entries(db, CATALOGUE)

    async def read(self) -> uptime.Uptime:
        return uptime.read(await self._entries.get(uptime.KIND, uptime.KEY))

    async def check_in(self, server: str, skew: float) -> uptime.Uptime:
        """Record that this server can write to the pool now."""
        watch, troubles = self._db.watch, self._db.watch.troubles
        watch.known = watch.known or uptime.Uptime()

        def edit(entry: Entry | None) -> Entry:
            presence = uptime.Presence(self._db.clock(), skew)
            written = uptime.read(entry).written_by(server, presence, troubles)
            return uptime.as_entry(written.with_lead())

        try:
            written = await self._entries.edit(uptime.KIND, uptime.KEY, edit)
        except Unavailable as error:
            watch.failure = error.for_operator
            raise
        watch.known, watch.failure = uptime.read(written), None
        watch.troubles = [] if watch.troubles is troubles else watch.troubles
        return watch.known

    async def check_out(self, server: str) -> None:
        def edit(entry: Entry | None) -> Entry:
            return uptime.as_entry(uptime.read(entry).left_by(server, self._db.clock()))

        await self._entries.edit(uptime.KIND, uptime.KEY, edit)
