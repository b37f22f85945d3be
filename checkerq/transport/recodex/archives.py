"""Makes a submission's archive, and holds bodies on disk until they are known to be whole."""

import asyncio
import os
import re
import tempfile
import time
import zipfile
from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import IO

from checkerq.errors import Invalid, Unavailable, quoted
from checkerq.grading.files import CHUNK_BYTES, Upload

# Workers also run on Windows, where a backslash or a drive letter leads out too.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f\\]|(^|/)[A-Za-z]:")
_REGULAR_FILE = 0o100644 << 16


@contextmanager
def spool() -> Iterator[IO[bytes]]:
    try:
        with tempfile.TemporaryFile() as file:
            yield file
    except OSError as error:
        raise Unavailable(f"The upload cannot be held: {error.strerror}.") from None


def spooled(name: str, file: IO[bytes]) -> Upload:
    file.flush()
    size = file.tell()

    async def chunks() -> AsyncIterator[bytes]:
        for offset in range(0, size, CHUNK_BYTES):
            yield await asyncio.to_thread(os.pread, file.fileno(), CHUNK_BYTES, offset)

    return Upload(name, size, chunks)


async def write_zip(file: IO[bytes], folder: str, uploads: Collection[Upload]) -> None:
    """Everything goes in one folder, as ReCodEx's file server has it."""
    _check_paths({upload.name for upload in uploads})
    with zipfile.ZipFile(file, "w") as archive:
        archive.mkdir(folder, 0o755)
        for upload in uploads:
            entry = zipfile.ZipInfo(f"{folder}/{upload.name}", time.gmtime()[:6])
            entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED, _REGULAR_FILE
            with archive.open(entry, "w") as content:
                async for chunk in upload.chunks():
                    await asyncio.to_thread(content.write, chunk)


def _check_paths(paths: set[str]) -> None:
    for path in paths:
        if _UNSAFE.search(path) or not all(part.strip(". ") for part in path.split("/")):
            raise Invalid(f"The path {quoted(path)} must be relative, and stay in the archive.")
        if not paths.isdisjoint(map(str, PurePosixPath(path).parents)):
            raise Invalid(f"The path {quoted(path)} leads through another file.")
