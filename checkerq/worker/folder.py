"""The files in a job's folder. Once the job has run, nothing in it is trusted."""

import json
import os
import re
import stat
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Self, cast, get_args

from checkerq.client.records import TaskState
from checkerq.worker.faults import Ungradable

MAX_RESULT_BYTES = 16 << 20

_MAX_TASKS = 500
_MAX_PROGRESS_BYTES = 256 << 10
_MAX_NAME_BYTES = 120
_MAX_DEPTH = 6


class Folder:
    def __init__(self, root: Path) -> None:
        self.root, self.work, self.home = root, root / "work", root / "home"
        self.description, self.payload = root / "job.json", root / "payload.json"
        self.result, self.progress = root / "result.json", root / "progress"
        self._files: dict[str, str] = {}
        self._read, self._tasks = 0, 0

    def __enter__(self) -> Self:
        self.work.mkdir()
        self.home.mkdir()
        # The file is opened now, because the job could replace it with a link to another file.
        self._progress = os.open(self.progress, os.O_RDONLY | os.O_CREAT, 0o600)
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._progress)

    def path_for(self, name: str) -> Path:
        """Choose a submitted file's place in `work`, keeping as much of its name as is safe."""
        parts = [_safe(part) for part in re.split(r"[/\\]", name) if part.strip(".")] or ["file"]
        *folders, last = parts[-_MAX_DEPTH:]
        path = self.work
        for part in folders:
            while (path / part).is_file():
                part = f"_{part}"
            path /= part
        path.mkdir(parents=True, exist_ok=True)
        target, copies = path / last, 1
        while target.exists():
            copies += 1
            target = path / f"{copies}_{last}"
        self._files[name] = str(target)
        return target

    def describe(self, job: Mapping[str, object]) -> None:
        self.description.write_text(json.dumps({**job, "files": self._files}))
        self.payload.write_text(json.dumps(job.get("payload")) + "\n")

    def variables(self) -> dict[str, str]:
        return {
            "HOME": str(self.home),
            "TMPDIR": str(self.home),
            "CHECKERQ_JOB": str(self.description),
            "CHECKERQ_RESULT": str(self.result),
            "CHECKERQ_PROGRESS": str(self.progress),
        }

    def has_progress(self) -> bool:
        return os.fstat(self._progress).st_size > 0

    def new_tasks(self) -> Iterator[tuple[str, TaskState]]:
        data = os.pread(self._progress, _MAX_PROGRESS_BYTES - self._read, self._read)
        whole_lines = data[: data.rfind(b"\n") + 1]
        self._read += len(whole_lines)
        for line in whole_lines.decode(errors="replace").split("\n"):
            state, _, name = line.strip().partition(" ")
            if name and state in get_args(TaskState) and self._tasks < _MAX_TASKS:
                self._tasks += 1
                yield name[:128], cast(TaskState, state)

    def written_result(self) -> bytes | None:
        # A link could lead out of a sandbox to the worker's own files, and a pipe could hang.
        try:
            if not stat.S_ISREG(self.result.lstat().st_mode):
                raise Ungradable("bad_result", "The result must be a plain file.")
            fd = os.open(self.result, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        except FileNotFoundError:
            return None
        with os.fdopen(fd, "rb") as file:
            data = file.read(MAX_RESULT_BYTES + 1)
        if len(data) > MAX_RESULT_BYTES:
            raise Ungradable("bad_result", f"The result is over {MAX_RESULT_BYTES} bytes.")
        return data


def _safe(part: str) -> str:
    """Make a name that is not an option, a hidden file or shell syntax. The extension is kept."""
    short = re.sub(r"[^\w.+-]", "_", part).encode()[-_MAX_NAME_BYTES:].decode(errors="ignore")
    return re.sub(r"^[.+-]", "_", short)
