"""What a grader written in Python is given."""

from __future__ import annotations

import binascii
import json
import math
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from checkerq.worker.layout import Layout
from checkerq.worker.lazy_dataclass import LazyDataclass

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Literal

    from checkerq.worker.runs.records import Run
else:
    Any = object  # `typing.get_type_hints(Job)` looks this name up.

_PathLike = str | os.PathLike[str]


class TryAgain(Exception):
    """Raise it for a temporary failure, such as a database being down. The job is retried."""


class Job(LazyDataclass):
    id: str
    queue: str
    type: str
    payload: Any
    owner: str | None = None
    files: Mapping[str, Path] = {}
    """Each file's name as it was submitted, and where it has been saved."""
    _layout: Layout | None = None
    _deadline: float = math.inf

    @property
    def answer(self) -> bytes:
        """The `student` of a coderesponse payload, decoded, or else the only file's content."""
        # An XQueue answer that is too large for the payload comes only as a file.
        if self.type == "coderesponse" and (self.payload["student"] or len(self.files) != 1):
            return binascii.a2b_base64(self.payload["student"])
        if len(self.files) != 1:
            raise ValueError(f"The submission must have one file, not {len(self.files)}.")
        return next(iter(self.files.values())).read_bytes()

    @property
    def time_left(self) -> float:
        """The seconds until the job is stopped."""
        return self._deadline - time.monotonic()

    def task(self, name: str, state: Literal["COMPLETED", "FAILED", "SKIPPED"]) -> None:
        """Tell whoever follows the submission how one step went."""
        if self._layout is not None:
            with self._layout.progress.open("a", encoding="utf-8", errors="replace") as progress:
                progress.write(f"{state} {' '.join(name.split())}\n")

    def run(
        self,
        argv: Sequence[_PathLike],
        *,
        stdin: bytes | str | os.PathLike[str] = b"",
        time_limit: float = 10,
        wall_time_limit: float | None = None,
        memory_limit: int | None = None,
        output_limit: int | None = None,
        folder: _PathLike | None = None,
        reads: Sequence[_PathLike] = (),
        env: Mapping[str, str] | None = None,
        keep: bool = True,
    ) -> Run:
        """Run a learner's program in a sandbox of its own, and wait for it.

        It sees the toolchain, `reads` and `folder`, which is by default the submitted files.
        `time_limit` is seconds of CPU time, and sizes are bytes. A `str` for `stdin` is content.
        """
        # Many graders never call this, and every job pays for what this module imports.
        from checkerq.worker.runs import client, records

        if isinstance(argv, str):
            raise TypeError("argv must be a list of words, not a string.")
        request = records.Request(
            argv=[os.fspath(word) for word in argv],
            folder=str(Path(folder or self._paths.work).resolve()),
            time_limit=time_limit,
            wall_time_limit=wall_time_limit,
            memory_limit=memory_limit,
            output_limit=output_limit,
            reads=[str(Path(path).absolute()) for path in reads],
            env=dict(env or {}),
            keep=keep,
        )
        return client.run(self._paths.run_socket, request, stdin)

    def attach(
        self, name: str, content: bytes | str | os.PathLike[str], *, private: bool = False
    ) -> None:
        """Send a file with the result. Only staff can read a private one. A `str` is content."""
        if not name.strip(".") or name.startswith("/") or ".." in name.split("/"):
            raise ValueError(f"{name!r} cannot be the name of an attached file.")
        target = (self._paths.private_files if private else self._paths.result_files) / name
        target.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, os.PathLike):
            import shutil

            shutil.copyfile(content, target)
        else:
            target.write_bytes(content.encode() if isinstance(content, str) else content)

    def set_private(self, value: object) -> None:
        """Send a JSON value with the result, which only staff can read."""
        self._paths.private.write_text(json.dumps(value, allow_nan=False, default=plain))

    @property
    def _paths(self) -> Layout:
        if self._layout is None:
            raise RuntimeError("This needs a job of `checkerq worker` or `checkerq grade`.")
        return self._layout


def plain(value: Any) -> object:
    # Metrics are usually NumPy or PyTorch numbers and arrays, which have this method.
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}")
