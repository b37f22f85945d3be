"""Tells a server, with one small read, whether something that it has cached has changed."""

from checkerq.cache import SharedRead
from checkerq.model import Entry
from checkerq.storage.pooling.catalogue import Catalogue


class Stamps:
    """One catalogue entry for each project, which is rewritten after each change.

    A server may die between a change and its stamp, so a cache also needs a maximum age.
    """

    def __init__(self, catalogue: Catalogue, kind: str) -> None:
        self._catalogue, self._kind = catalogue, kind
        # Changes that are made together share one write.
        self._writes = SharedRead(self._write)

    async def read(self, project: str) -> int:
        stamp = await self._catalogue.get(self._kind, project)
        return stamp.version if stamp else 0

    async def read_all(self) -> dict[str, int]:
        slices = self._catalogue.scan(self._kind, "")
        return {stamp.key: stamp.version async for stamps in slices for stamp in stamps}

    async def renew(self, project: str) -> None:
        await self._writes.get(project)

    async def forget(self, project: str) -> None:
        await self._catalogue.remove(self._kind, project)

    async def _write(self, project: str) -> None:
        await self._catalogue.edit(self._kind, project, lambda _: Entry(self._kind, project, b""))
