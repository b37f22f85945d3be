"""Keeps an answer from being marked against tests that are only half written."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from checkerq.worker.faults import WorkerFault
from checkerq.worker.ready.settings import Settings

_WRITING_SECONDS = 60
"""`./solution <1.in >1.ans` empties the file at once, and fills it when the program ends."""


def require_written(files: Sequence[Path], settings: Settings) -> None:
    """A file that stays empty, or was so before the worker started, is meant to be."""
    for path in files:
        state = path.stat()
        is_fresh = abs(time.time() - state.st_mtime) < _WRITING_SECONDS
        if not state.st_size and is_fresh and state.st_mtime > settings.started_at:
            raise WorkerFault(f"{path} has just been emptied, and may still be being written.")


@contextmanager
def unchanged(files: Sequence[Path], settings: Settings) -> Iterator[None]:
    """Raises WorkerFault unless the files are whole, and stay as they are during the block."""
    try:
        before = settings.cached(files)
        require_written(files, settings)
    except FileNotFoundError as error:
        raise WorkerFault(f"{error.filename} is not there.") from None
    try:
        yield
    finally:
        # This comes before any other failure, which the edit may have caused.
        if not all(map(Path.exists, files)) or settings.cached(files) != before:
            raise WorkerFault("The tests were edited while the job ran.")
