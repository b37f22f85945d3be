"""Remembers what has been imported, even after it has been graded or removed."""

import hashlib

from checkerq.model import Entry
from checkerq.storage import Catalogue, project_prefix

_KIND = "import-receipt"


def digest(*identity: object) -> str:
    return hashlib.sha256(ascii(identity).encode()).hexdigest()[:32]


class Receipts:
    def __init__(self, catalogue: Catalogue, project: str) -> None:
        self._catalogue, self._prefix = catalogue, project_prefix(project)

    async def has(self, name: str) -> bool:
        return await self._catalogue.get(_KIND, self._prefix + name) is not None

    async def add(self, name: str) -> None:
        key = self._prefix + name
        await self._catalogue.edit(_KIND, key, lambda old: old or Entry(_KIND, key, b""))
