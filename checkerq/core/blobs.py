"""The blob store: files and values that are kept in a queue's own pool, beside one message."""

import hashlib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import TypeVar

from checkerq.errors import NotFound
from checkerq.model import QueueKey, Record
from checkerq.storage import Attachments, Store, attachments_lost

T = TypeVar("T")

GROUP_ID_LENGTH = 16
"""Files that are written together have this much of their ids in common."""


class File(Record, frozen=True):
    id: str
    name: str
    size: int
    sha256: str
    chunks: int


class Blobs:
    """The blobs of one message. They may be written before it, and are deleted with it."""

    def __init__(self, store: Store, key: QueueKey, message_id: str) -> None:
        self._store, self.key, self._message_id = store, key, message_id

    @classmethod
    def named(cls, store: Store, key: QueueKey, name: str) -> "Blobs":
        """Blobs that belong to no message. Without `keep_until`, they last as long as the queue."""
        return cls(store, key, key.ref + hashlib.sha256(name.encode()).hexdigest()[:24])

    async def keep_until(self, until: float, *, create: bool = True) -> None:
        """Keep them until then, and afterwards for as long as their message exists."""
        await self._call(partial(Attachments.keep_until, until=until), create=create)

    async def get(self, name: str) -> bytes | None:
        return await self._call(partial(Attachments.get, name=name))

    async def put(self, name: str, value: bytes) -> None:
        await self._call(partial(Attachments.put, name=name, value=value), create=True)

    async def add(self, values: Mapping[str, bytes]) -> None:
        """Store new values in one write. It does not bring back a queue that has been deleted."""

        async def add(attachments: Attachments) -> bool:
            await attachments.add(values)
            return True

        if not await self._call(add):
            raise attachments_lost()

    async def create_queue(self) -> None:
        await self._call(partial(Attachments.get, name=""), create=True)

    async def put_if_whole(self, name: str, value: bytes, file: File) -> None:
        """As `put`, for a value that refers to a file."""

        async def put(attachments: Attachments) -> None:
            await attachments.require(f"{file.id}/", file.chunks)
            await attachments.put(name, value)

        await self._call(put, create=True)

    async def read_file(self, file_id: str, chunks: int) -> AsyncIterator[bytes]:
        for number in range(chunks):
            if (chunk := await self.get(f"{file_id}/{number}")) is None:
                raise NotFound("The file is no longer kept.")
            yield chunk

    async def remove_file(self, file_id: str) -> None:
        await self._call(partial(Attachments.remove, prefix=f"{file_id}/"))

    async def remove_files(self, files: Sequence[File]) -> None:
        """Remove files that were written together."""
        for prefix in {file.id[:GROUP_ID_LENGTH] for file in files}:
            await self._call(partial(Attachments.remove, prefix=prefix))

    async def _call(
        self, call: Callable[[Attachments], Awaitable[T]], *, create: bool = False
    ) -> T | None:
        return await self._store.attached(self.key, self._message_id, call, create=create)
