"""Files on their way into the blob store."""

import asyncio
import os
import tempfile
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple

from checkerq import memory
from checkerq.errors import Unavailable

CHUNK_BYTES = 512 << 10
IN_MEMORY_BYTES = 128 << 10
"""A body that is larger than this waits for the network in a temporary file."""


class Upload(NamedTuple):
    name: str
    size: int
    chunks: Callable[[], AsyncIterator[bytes]]
    """Reads the content from its start, in chunks of at most CHUNK_BYTES."""

    @classmethod
    def of(cls, name: str, data: bytes) -> "Upload":
        async def chunks() -> AsyncIterator[bytes]:
            for offset in range(0, len(data), CHUNK_BYTES):
                yield data[offset : offset + CHUNK_BYTES]

        return cls(name, len(data), chunks)

    async def read(self) -> bytes:
        """The whole content, once the memory for it has been granted."""
        await memory.reserve(self.size)
        return b"".join([chunk async for chunk in self.chunks()])


class Spool:
    """A temporary file that holds uploads until their request is known to be whole and valid."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None

    async def add(self, name: str, chunks: AsyncIterable[bytes]) -> Upload:
        with self.appending() as file:
            start = file.tell()
            async for chunk in chunks:
                await asyncio.to_thread(file.write, chunk)
        return self.upload(name, start)

    async def offload(self, data: bytes) -> bytes | Upload:
        """Move large data to disk, so that it takes no memory while it waits for the network."""
        if len(data) <= IN_MEMORY_BYTES:
            return data
        return await self.add("", Upload.of("", data).chunks())

    @contextmanager
    def appending(self) -> Iterator[IO[bytes]]:
        try:
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            yield self._file
            self._file.flush()
        except OSError as error:
            raise Unavailable(f"The upload cannot be held: {error.strerror}.") from None

    def upload(self, name: str, start: int) -> Upload:
        """All that has been written from `start` on."""
        assert self._file
        file, end = self._file, self._file.tell()

        async def chunks() -> AsyncIterator[bytes]:
            for offset in range(start, end, CHUNK_BYTES):
                size = min(CHUNK_BYTES, end - offset)
                yield await asyncio.to_thread(os.pread, file.fileno(), size, offset)

        return Upload(name, end - start, chunks)

    async def stream(self, upload: Upload, head: bytes = b"") -> AsyncIterator[bytes]:
        """Yield `head` and the upload, and then close."""
        try:
            yield head
            async for chunk in upload.chunks():
                yield chunk
        finally:
            self.close()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
