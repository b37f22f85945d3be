"""Named values and files, kept as attachments in the gateway's queue.

Each name has a message id of its own that no message bears, so it stays for just as long as asked.
"""

import hashlib
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import TypeVar

import msgspec

from checkerq.core import Core
from checkerq.errors import NotFound
from checkerq.grading.files import Upload
from checkerq.model import QueueKey, Record, Usage
from checkerq.storage import Attachments

T = TypeVar("T")

_VALUE = "value"


class Stored(Record, frozen=True):
    version: str
    size: int
    chunks: int


class Shelf:
    """Where `seconds` is None, a thing is kept for as long as the queue is."""

    def __init__(self, core: Core, key: QueueKey) -> None:
        self._core, self._key = core, key

    async def get(self, name: str) -> bytes | None:
        return await self._use(name, partial(Attachments.get, name=_VALUE))

    async def put(self, name: str, value: bytes, seconds: float | None) -> None:
        await self._keep(name, seconds)
        await self._write(name, _VALUE, value)

    async def file(self, name: str) -> Stored | None:
        value = await self.get(name)
        return msgspec.msgpack.decode(value, type=Stored) if value else None

    async def put_file(self, name: str, upload: Upload, seconds: float | None) -> None:
        """The file appears, or replaces the old one, only once it is whole."""

        async def write() -> None:
            await self._keep(name, seconds)
            version, count = secrets.token_hex(8), 0
            async for chunk in upload.chunks():
                await self._write(name, f"{version}/{count}", chunk)
                count += 1
            old, new = await self.file(name), Stored(version, upload.size, count)
            await self._write(name, _VALUE, msgspec.msgpack.encode(new))
            if old is not None:
                await self._use(name, partial(Attachments.remove, prefix=f"{old.version}/"))

        await self._core.quotas.storing(self._key.project, Usage(bytes=upload.size), write)

    async def read(self, name: str, file: Stored) -> AsyncIterator[bytes]:
        for number in range(file.chunks):
            chunk = await self._use(name, partial(Attachments.get, name=f"{file.version}/{number}"))
            if chunk is None:
                raise NotFound("The file has been replaced, or is no longer kept.")
            yield chunk

    async def _keep(self, name: str, seconds: float | None) -> None:
        if seconds is not None:
            until = self._core.clock() + seconds
            await self._use(name, partial(Attachments.keep_until, until=until), create=True)

    async def _write(self, name: str, part: str, value: bytes) -> None:
        await self._use(name, partial(Attachments.put, name=part, value=value), create=True)

    async def _use(
        self, name: str, use: Callable[[Attachments], Awaitable[T]], *, create: bool = False
    ) -> T | None:
        holder = self._key.ref + hashlib.sha256(name.encode()).hexdigest()[:24]
        return await self._core.store.attached(self._key, holder, use, create=create)
