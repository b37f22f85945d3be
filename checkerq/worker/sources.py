"""Where a job comes from: a lease on the server, or files on this machine."""

import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Protocol

from checkerq.client import Client, File, Lease, Refused, Submission
from checkerq.client.records import TaskState


class Source(Protocol):
    submission: Submission

    @property
    def lost(self) -> bool:
        """Whether nobody wants the result any more."""

    def fetch(self, file: File, path: Path, progress: Callable[..., None]) -> None: ...

    def downloaded(self) -> None: ...

    def started(self) -> None: ...

    def task(self, name: str, state: TaskState) -> bool:
        """Return whether the report arrived."""

    def ended(self) -> None: ...


class Leased:
    def __init__(self, client: Client, lease: Lease) -> None:
        self._client, self._lease, self.submission = client, lease, lease.submission
        self._has_ended = False

    @property
    def lost(self) -> bool:
        return bool(self._lease.lost)

    def fetch(self, file: File, path: Path, progress: Callable[..., None]) -> None:
        try:
            self._client.download_to(file, path, progress=progress)
        except Refused as refusal:
            if refusal.code != "link_expired":
                raise
            with_new_links = {one.name: one for one in self._client.get(self.submission.id).files}
            self._client.download_to(with_new_links.get(file.name, file), path, progress=progress)

    def downloaded(self) -> None:
        if not self._lease.progress("DOWNLOADED"):
            # If the server had not heard from the holder, a job that kills workers would not end.
            self._lease.renew()

    def started(self) -> None:
        self._lease.progress("STARTED")

    def task(self, name: str, state: TaskState) -> bool:
        return self._lease.progress("TASK", name, state)

    def ended(self) -> None:
        self._has_ended = True

    def close(self) -> None:
        """The end is reported only now, so that the next job need not wait for the server."""
        if self._has_ended:
            self._lease.progress("ENDED")


class Local:
    lost = False

    def __init__(
        self, files: Mapping[str, Path], *, queue: str, type: str, payload: object, owner: str
    ) -> None:
        self._files = files
        self.submission = Submission(
            id="local",
            url="",
            queue=queue,
            type=type,
            state="LEASED",
            enqueued=0,
            payload=payload,
            owner=owner,
            files=tuple(File(name=name, size=0, sha256="", url="") for name in files),
        )

    def fetch(self, file: File, path: Path, progress: Callable[..., None]) -> None:
        shutil.copyfile(self._files[file.name], path)

    def downloaded(self) -> None:
        pass

    def started(self) -> None:
        pass

    def task(self, name: str, state: TaskState) -> bool:
        return True

    def ended(self) -> None:
        pass
