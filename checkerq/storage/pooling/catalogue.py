"""The server-wide entries: pools, flavors, where queues are, and what upper layers keep."""

import uuid
from collections.abc import AsyncIterator

from checkerq.errors import Unavailable
from checkerq.model import Entry
from checkerq.storage.engine.connection import Connection
from checkerq.storage.engine.entries import LAST, Entries
from checkerq.storage.engine.tables import CATALOGUE, Tables
from checkerq.storage.pooling.placement import PLACEMENTS, project_prefix

DATABASE = "database"
"""The kind of the entries that describe the database itself. They are never copied to another."""
SEALED = "sealed"
_PAGE = 200


class Catalogue(Entries):
    def __init__(self, db: Connection) -> None:
        super().__init__(db, CATALOGUE)

    @property
    def down(self) -> bool:
        return self._db.down

    async def by_alias(self, kind: str, alias: str) -> list[Entry]:
        return await self._read(lambda tables: tables.entries_by_alias(kind, alias))

    async def due(self, kind: str, limit: int) -> list[Entry]:
        return await self._read(lambda t: t.due_entries(kind, self._db.clock(), limit))

    async def group(self, kind: str, group: str, prefix: str = "") -> AsyncIterator[Entry]:
        after = prefix
        while page := await self.group_page(kind, group, after, _PAGE):
            for entry in page:
                if not entry.key.startswith(prefix):
                    return
                yield entry
            after = page[-1].key

    async def require_current(self) -> None:
        """Raise `Unavailable` if the catalogue has moved, because this copy may be out of date."""
        if read_only := await self._read(self._why_read_only):
            raise read_only

    async def group_page(self, kind: str, group: str, after: str, limit: int) -> list[Entry]:
        return await self._read(lambda tables: tables.entry_group(kind, group, after, limit))

    async def projects(self, kind: str) -> list[str]:
        """For a kind whose keys are a project or start with its prefix. It reads one of each."""
        found: list[str] = []
        while first := await self.page(
            kind, "", project_prefix(found[-1]) + LAST if found else "", 1
        ):
            found.append(first[0].key.partition(project_prefix(""))[0])
        return found

    async def erase_project_slice(self, project: str) -> bool:
        """Remove some entries of any kind whose keys have the project's prefix, but no queue's.

        Returns False once there were none.
        """
        prefix = project_prefix(project)
        for kind in await self._read(lambda tables: tables.entry_kinds(CATALOGUE)):
            if kind != PLACEMENTS.name and await self.page(kind, prefix, "", 1):
                await self.erase_slice(kind, prefix)
                return True
        return False

    async def remove(self, kind: str, key: str) -> None:
        await self.edit(kind, key, lambda _: None)

    def _why_read_only(self, tables: Tables) -> Exception | None:
        if tables.entries(CATALOGUE, DATABASE, [SEALED]):
            return Unavailable(
                "The catalogue has moved, and this server has not been switched yet."
            )
        return None


async def identity(db: Connection) -> str:
    """The database's random id, created on first use. It shows if two URIs lead to one database."""
    own = Entries(db, CATALOGUE)
    fresh = Entry(DATABASE, "id", uuid.uuid4().hex.encode())
    entry = await own.get(DATABASE, "id") or await own.edit(DATABASE, "id", lambda e: e or fresh)
    return (entry or fresh).value.decode()
