"""The content of a file to be sent, which can be read again for a retry."""

import io
import os
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import IO

from checkerq.client.errors import ClientError

Content = bytes | os.PathLike[str] | IO[bytes]
Progress = Callable[[int, int], object]
"""Is given the bytes done and the bytes in all. A retry starts again from the beginning."""

_CHUNK_BYTES = 256 << 10


class Source:
    """A path is open only while it is read, because a submission may have thousands of files."""

    def __init__(self, name: str, content: Content | str, stack: ExitStack) -> None:
        self._name, self._start = name, 0
        self._content: Path | IO[bytes]
        with self._reading():
            if isinstance(content, os.PathLike):
                self._from_path(Path(content), stack)
            elif isinstance(content, str):
                # Text is content. If it were a path, a learner's text could name any file.
                self._from_file(io.BytesIO(content.encode()), stack)
            elif isinstance(content, bytes | bytearray | memoryview):
                self._from_file(io.BytesIO(content), stack)
            elif isinstance(content, io.TextIOBase) or not hasattr(content, "read"):
                raise ClientError(f"The file {name!r} must be bytes, a Path or a binary file.")
            else:
                self._from_file(content, stack)

    def chunks(self) -> Iterator[bytes]:
        with self._reading(), self._open() as file:
            file.seek(self._start)
            left = self.size
            while left and (chunk := file.read(min(left, _CHUNK_BYTES))):
                left -= len(chunk)
                yield chunk
            if left or file.read(1):
                raise ClientError(f"The file {self._name!r} changed its size while it was sent.")

    def _from_path(self, path: Path, stack: ExitStack) -> None:
        with path.open("rb") as file:
            facts = os.fstat(file.fileno())
            # The files under /proc have content, though their size is given as 0.
            if stat.S_ISREG(facts.st_mode) and facts.st_size:
                self._content, self.size = path, facts.st_size
            else:
                self._copy(file, stack)

    def _from_file(self, file: IO[bytes], stack: ExitStack) -> None:
        if not (hasattr(file, "seekable") and file.seekable()):
            self._copy(file, stack)
            return
        self._content, self._start = file, file.tell()
        self.size = max(0, file.seek(0, os.SEEK_END) - self._start)
        file.seek(self._start)

    def _copy(self, file: IO[bytes], stack: ExitStack) -> None:
        """A pipe can be read only once, and its size is not known beforehand."""
        copy = stack.enter_context(tempfile.SpooledTemporaryFile(_CHUNK_BYTES))  # noqa: SIM115
        shutil.copyfileobj(file, copy)
        self._content, self.size = copy, copy.tell()

    def _open(self) -> AbstractContextManager[IO[bytes]]:
        content = self._content
        return content.open("rb") if isinstance(content, Path) else nullcontext(content)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or str(error).rstrip(".")
            raise ClientError(f"The file {self._name!r} cannot be read: {cause}.") from None
