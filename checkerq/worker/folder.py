"""The files in a job's folder. Once the job has run, nothing in it is trusted."""

import json
import os
import shlex
import stat
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Self, cast, get_args

from checkerq.client.records import TaskState
from checkerq.worker import names
from checkerq.worker.faults import Ungradable, WorkerFault
from checkerq.worker.layout import Layout

MAX_RESULT_BYTES = 16 << 20
MAX_ATTACHED_FILES, MAX_ATTACHED_BYTES = 100, 64 << 20

_LEAST_FREE_BYTES = 1 << 20
_MAX_TASKS = 500
_MAX_PROGRESS_BYTES = 256 << 10
_MAX_ATTACHED_DEPTH = 8
_RUN_COMMAND = (
    f"import sys; sys.path.append({str(Path(__file__).parents[2])!r}); "
    "from checkerq.worker.runs.command import main; sys.exit(main(*sys.argv[1:]))"
)


class Folder(Layout):
    def __init__(self, root: Path) -> None:
        super().__init__(root)
        self.notes: list[str] = []
        """What was changed or left out, which the submitter should be told."""
        self._files: dict[str, Path] = {}
        self._read, self._tasks = 0, 0

    def __enter__(self) -> Self:
        for folder in (self.work, self.home, self.result_files, self.private_files):
            folder.mkdir()
        command = [sys.executable, "-I", "-S", "-c", _RUN_COMMAND, str(self.run_socket)]
        self.run_command.write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
        self.run_command.chmod(0o700)
        # The file is opened now, because the job could replace it with a link to another file.
        self._progress = os.open(self.progress, os.O_RDONLY | os.O_CREAT, 0o600)
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._progress)

    def paths_for(self, submitted: Iterable[str]) -> dict[str, Path]:
        """Choose the submitted files' places in `work`, and make their folders."""
        places = names.places(submitted)
        self.notes += names.changes(places)
        self._files = {name: self.work / place for name, place in places.items()}
        for path in self._files.values():
            path.parent.mkdir(parents=True, exist_ok=True)
        return self._files

    def describe(self, job: Mapping[str, object]) -> None:
        self.description.write_text(json.dumps({**job, "files": self._files}, default=str))
        self.payload.write_text(json.dumps(job.get("payload")) + "\n")

    def variables(self) -> dict[str, str]:
        paths = {
            "HOME": self.home,
            "TMPDIR": self.home,
            "CHECKERQ_JOB": self.description,
            "CHECKERQ_RESULT": self.result,
            "CHECKERQ_PRIVATE": self.private,
            "CHECKERQ_FILES": self.result_files,
            "CHECKERQ_PRIVATE_FILES": self.private_files,
            "CHECKERQ_PROGRESS": self.progress,
            "CHECKERQ_RUN": self.run_command,
        }
        return {name: str(path) for name, path in paths.items()}

    def check(self) -> None:
        """Raises WorkerFault if the folder is gone, or its disk is full."""
        if not self.root.is_dir():
            raise WorkerFault(f"The job's folder in {self.root.parent} is gone.")
        disk = os.statvfs(self.root)
        # A file system that has no such limit gives 0 as its total.
        no_bytes = disk.f_blocks and disk.f_bavail * disk.f_frsize < _LEAST_FREE_BYTES
        if no_bytes or (disk.f_files and not disk.f_favail):
            raise WorkerFault(f"The disk of {self.root.parent} is full.")

    def has_progress(self) -> bool:
        return os.fstat(self._progress).st_size > 0

    def new_tasks(self) -> Iterator[tuple[str, TaskState]]:
        data = os.pread(self._progress, _MAX_PROGRESS_BYTES - self._read, self._read)
        whole_lines = data[: data.rfind(b"\n") + 1]
        self._read += len(whole_lines)
        for line in whole_lines.decode(errors="replace").split("\n"):
            state, _, name = line.strip().lstrip("\ufeff").partition(" ")
            if name and state in get_args(TaskState) and self._tasks < _MAX_TASKS:
                self._tasks += 1
                yield name[:128], cast(TaskState, state)

    def written(self, path: Path, what: str = "The result") -> bytes | None:
        try:
            data = _plain_file(path, MAX_RESULT_BYTES + 1)
        except FileNotFoundError:
            return None
        if data is None:
            raise Ungradable("bad_result", f"{what} must be a plain file.")
        if len(data) > MAX_RESULT_BYTES:
            raise Ungradable("bad_result", f"{what} is too large: over {MAX_RESULT_BYTES} bytes.")
        return data

    def attached(self, top: Path, notes: list[str]) -> dict[str, bytes]:
        """A file that cannot be sent gets a note, because it must not cost the grade."""
        files: dict[str, bytes] = {}
        room = MAX_ATTACHED_BYTES
        for path in _entries_under(top, _MAX_ATTACHED_DEPTH):
            name = os.fsencode(path.relative_to(top)).decode(errors="replace")
            if len(files) == MAX_ATTACHED_FILES:
                notes.append(f"Only the first {MAX_ATTACHED_FILES} files were attached.")
                break
            try:
                data = _plain_file(path, room + 1)
            except PermissionError:
                data = None
            if data is None or len(name) > 255:
                notes.append(f"{name[:255]!r} was not attached: it is not an ordinary file.")
            elif len(data) > room:
                notes.append(f"{name!r} was not attached: the limit is {MAX_ATTACHED_BYTES} bytes.")
                break
            else:
                files[name], room = data, room - len(data)
        return files


def _plain_file(path: Path, most: int) -> bytes | None:
    # A link could lead out of a sandbox to the worker's own files, and a pipe could hang.
    if not stat.S_ISREG(path.lstat().st_mode):
        return None
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
        return file.read(most)


def _entries_under(path: Path, depth: int) -> Iterator[Path]:
    if depth and not path.is_symlink() and path.is_dir() and os.access(path, os.R_OK | os.X_OK):
        for entry in sorted(path.iterdir())[: 2 * MAX_ATTACHED_FILES]:
            yield from _entries_under(entry, depth - 1)
    elif os.path.lexists(path):
        yield path
