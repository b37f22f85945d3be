"""The blob store: files and values that are kept in a queue's own pool, beside one message."""

import hashlib
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import TypeVar

from checkerq.core.uploads import Upload
from checkerq.errors import NotFound
from checkerq.model import QueueKey, Record
from checkerq.storage import Attachments, Store

T = TypeVar("T")


class File(Record, frozen=True):
    id: str
    name: str
    size: int
    sha256: str
    chunks: int


class Blobs:
    """The blobs of one message. They may be written before it, and are deleted with it."""

    def __init__(self, store: Store, key: QueueKey, message_id: str) -> None:
        self._store, self._key, self._message_id = store, key, message_id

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

    async def write_file(self, upload: Upload) -> File:
        file_id, digest, count = secrets.token_hex(8), hashlib.sha256(), 0
        async for chunk in upload.chunks():
            await self.put(f"{file_id}/{count}", chunk)
            digest.update(chunk)
            count += 1
        return File(file_id, upload.name, upload.size, digest.hexdigest(), count)

    async def read_file(self, file_id: str, chunks: int) -> AsyncIterator[bytes]:
        for number in range(chunks):
            if (chunk := await self.get(f"{file_id}/{number}")) is None:
                raise NotFound("The file is no longer kept.")
            yield chunk

    async def remove_file(self, file_id: str) -> None:
        await self._call(partial(Attachments.remove, prefix=f"{file_id}/"))

    async def _call(
        self, call: Callable[[Attachments], Awaitable[T]], *, create: bool = False
    ) -> T | None:
        return await self._store.attached(self._key, self._message_id, call, create=create)
