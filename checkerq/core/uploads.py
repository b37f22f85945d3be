"""Files on their way into the blob store."""

import asyncio
import errno
import os
import shutil
import tempfile
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, ClassVar, NamedTuple
from weakref import WeakSet

from checkerq import memory, turns
from checkerq.config import Config
from checkerq.errors import Invalid, TooLarge, Unavailable, quoted

CHUNK_BYTES = 512 << 10
IN_MEMORY_BYTES = 128 << 10
"""A body that is larger than this waits for the network in a temporary file."""
MAX_FILE_NAME = 255
SPARE_DISK_BYTES = 256 << 20
"""Large uploads leave this much of the disk free, for the store and for smaller requests."""
_LARGE_BYTES = 16 << 20


class FileLimits(NamedTuple):
    """What one submission, or one result, may bring."""

    max_files: int
    max_file_bytes: int
    max_total_file_bytes: int

    def check(self, sizes: Mapping[str, int]) -> None:
        total = sum(sizes.values())
        for name, size in sizes.items():
            self.check_one(name, size, len(sizes), total)

    def check_one(self, name: str, size: int, count: int, total: int) -> None:
        """`count` and `total` cover all the files that are known so far, including this one."""
        if not 0 < len(name) <= MAX_FILE_NAME or "\0" in name:
            raise Invalid(f"A file's name must be 1 to {MAX_FILE_NAME} characters, with no NUL.")
        if count > self.max_files:
            raise TooLarge(f"There may be at most {self.max_files} files.")
        if size > self.max_file_bytes:
            raise TooLarge(f"The file {quoted(name)} must be at most {self.max_file_bytes} bytes.")
        if total > self.max_total_file_bytes:
            raise TooLarge(f"The files must be at most {self.max_total_file_bytes} bytes together.")


def spool_folder(config: Config) -> Path:
    """/tmp is the last choice, because it is often small or kept in memory."""
    if config.spool:
        return Path(config.spool).expanduser().absolute()
    data = config.data_file.parent
    for folder in (data, Path("/var/tmp")):
        if (folder == data and not config.store) or os.access(folder, os.W_OK | os.X_OK):
            return folder
    return Path(tempfile.gettempdir())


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
    """A temporary file that holds uploads until their request is known to be whole and valid.

    A small one stays in memory, so that a grade with a little output is taken on a full disk.
    """

    folder: Path | None = None
    """Where all spools of this process are kept. It is set once, when the server starts."""
    _large: ClassVar["WeakSet[Spool]"] = WeakSet()

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._unchecked_bytes = self._size = 0
        self._project = turns.project.get()

    @classmethod
    def require_room(cls, size: int, asking: "Spool | None" = None) -> None:
        """A project must leave as much free as its other uploads take, for the other projects."""
        if size >= _LARGE_BYTES:
            project = turns.project.get()
            size += sum(s._size for s in cls._large if s._project == project and s is not asking)
            with _disk_errors():
                free = shutil.disk_usage(cls.folder or tempfile.gettempdir()).free
                if free < size + SPARE_DISK_BYTES:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    async def add(self, name: str, chunks: AsyncIterable[bytes]) -> Upload:
        with self.appending() as file:
            start = file.tell()
            async for chunk in chunks:
                await self.write(file, chunk)
        return self.upload(name, start)

    async def write(self, target: IO[bytes], chunk: bytes) -> None:
        """`target` is the file from `appending`, or something that writes to that file."""
        self._size += len(chunk)
        self._unchecked_bytes += len(chunk)
        if self._unchecked_bytes >= _LARGE_BYTES:
            # The length may not have been announced, and other uploads use the disk too.
            self._large.add(self)
            self.require_room(self._unchecked_bytes, self)
            self._unchecked_bytes = 0
        await asyncio.to_thread(target.write, chunk)

    async def offload(self, data: bytes) -> bytes | Upload:
        """Move large data to disk, so that it takes no memory while it waits for the network."""
        if len(data) <= IN_MEMORY_BYTES:
            return data
        try:
            return await self.add("", Upload.of("", data).chunks())
        except Unavailable:
            return data  # Grading must go on while the disk is full.

    @contextmanager
    def appending(self) -> Iterator[IO[bytes]]:
        with _disk_errors():
            if self._file is None:
                folder = str(self.folder) if self.folder else None
                self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES, dir=folder)  # noqa: SIM115
            yield self._file
            self._file.flush()

    def upload(self, name: str, start: int) -> Upload:
        """All that has been written from `start` on."""
        assert self._file
        file, end = self._file, self._file.tell()
        if end <= IN_MEMORY_BYTES:
            # Asking for the file's descriptor would move it to the disk.
            file.seek(start)
            return Upload.of(name, file.read())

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
        self._large.discard(self)
        if self._size >= _LARGE_BYTES:
            # The system needs time to free a large file.
            asyncio.get_running_loop().run_in_executor(None, self._close)
        else:
            self._close()

    def _close(self) -> None:
        # On a full disk, closing fails to write what is buffered. It closes the file all the same.
        with suppress(OSError):
            if self._file is not None:
                self._file.close()


@contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Unavailable(
            f"The server cannot hold the upload now: {error.strerror}.",
            cause=f"the spool is in {Spool.folder}",
            code="spool_unavailable",
        ) from None
