"""The calls that producers and checkers make."""

import io
import math
import os
import socket
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Self

from checkerq.client import bodies
from checkerq.client.connection import Connection
from checkerq.client.errors import Refused
from checkerq.client.leases import Lease, OpenLeases
from checkerq.client.records import Event, File, Submission, read
from checkerq.client.sources import Content, Progress

_POSITION_REFRESH = 2.0
_SHORTEST_POLL = 0.5


class Client:
    """A client for one server and one account. Threads may share it.

    While the server is down or busy, each call keeps trying for `retry_for` seconds.
    """

    def __init__(
        self, url: str, *, key: str | None = None, project: str | None = None, retry_for: float = 60
    ) -> None:
        self._connection = Connection(url, key, project, retry_for)
        self._leases = OpenLeases()
        self._longest_poll = 20.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connection. Leases that are still open are no longer renewed, and lapse."""
        self._leases.stop_renewing()
        self._connection.close()

    def submit(
        self,
        queue: str,
        payload: object,
        *,
        type: str = "job",
        files: Mapping[str, Content] | None = None,
        owner: str | None = None,
        priority: int | None = None,
        requires: Mapping[str, object] | None = None,
        reject_if_unrunnable: bool | None = None,
        supersede_key: str | None = None,
        callback: str | None = None,
        idempotency_key: str | None = None,
        progress: Progress | None = None,
    ) -> Submission:
        """A retry never submits twice. With `idempotency_key`, nor does a restarted program."""
        options = bodies.given(
            owner=owner,
            priority=priority,
            requires=None if requires is None else dict(requires),
            reject_if_unrunnable=reject_if_unrunnable,
            supersede_key=supersede_key,
            callback=callback,
        )
        fields = {"type": type, "payload": payload, **options}
        with bodies.with_files(fields, files, progress) as body:
            body["headers"]["Idempotency-Key"] = idempotency_key or uuid.uuid4().hex
            return read(self._connection.upload("POST", "submit", queue, queue, **body), Submission)

    def get(self, submission_id: str) -> Submission:
        return read(self._connection.call("GET", "submission", submission_id), Submission)

    def wait(self, submission_id: str, timeout: float = math.inf) -> Submission:
        """The submission once it is final, or as it stands after `timeout` seconds."""
        ask = partial(self._connection.once, "GET", "submission", submission_id)
        end = time.monotonic() + timeout
        while True:
            submission = read(self._poll(ask, end), Submission)
            if submission.final or time.monotonic() >= end:
                return submission

    def follow(self, submission_id: str) -> Iterator[Submission | Event]:
        """Every event from the start, and the submission whenever its state or place changes.

        The last item is the final submission.
        """
        ask = partial(self._connection.once, "GET", "progress", submission_id)
        seen, shown = 0, None
        while True:
            now = self.get(submission_id)
            if not now.final and shown != (shown := (now.state, now.position, now.waiting)):
                yield now
            # A change of position is not an event, so it is found only by asking again.
            seconds = _POSITION_REFRESH if now.state == "PENDING" else self._longest_poll
            reply = self._poll(partial(ask, params={"after": seen}), time.monotonic() + seconds)
            seen += len(reply["events"])
            yield from read(reply["events"], list[Event])
            if now.final:
                yield now
                return

    def cancel(self, submission_id: str) -> None:
        """Raises Refused with `already_final` if the submission has ended in another way."""
        try:
            self._connection.call("DELETE", "submission-cancel", submission_id)
        except Refused as refusal:
            if refusal.code != "already_final" or self.get(submission_id).reason != "cancelled":
                raise

    def download(self, file: File) -> bytes:
        """One of a submission's `files` or `result_files`, checked against its digest."""
        content = io.BytesIO()
        self._connection.retry(partial(self._connection.download, file, content))
        return content.getvalue()

    def download_to(
        self, file: File, path: str | os.PathLike[str], *, progress: Progress | None = None
    ) -> None:
        """As `download`, with little memory. `path` is replaced only by the whole, checked file."""
        unfinished = Path(path).parent / f".checkerq-{uuid.uuid4().hex}"
        try:
            with unfinished.open("xb") as target:
                self._connection.retry(partial(self._connection.download, file, target, progress))
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)

    def lease(
        self,
        queue: str,
        *,
        wait: float = 20,
        checker: str | None = None,
        capabilities: Mapping[str, object] | None = None,
        heartbeat: float = 10,
    ) -> Lease | None:
        """Work from a queue or a pattern, or None if there was none for `wait` seconds.

        If this process falls silent for `heartbeat` seconds, the work goes to another checker.
        """
        name = checker or f"{socket.gethostname()[:100]}-{os.getpid()}"
        body = bodies.encode(
            {"checker": name, "capabilities": dict(capabilities or {}), "heartbeat": heartbeat}
        )

        def ask(wait: float) -> Any:
            self._leases.renew_overdue()
            return self._connection.once("POST", "lease", queue, wait=wait, **body)

        end = time.monotonic() + wait
        while not (reply := self._poll(ask, end)):
            if time.monotonic() >= end:
                return None
        return self._leases.add(Lease(self._connection, reply["submissions"][0], name, heartbeat))

    def _poll(self, ask: Callable[..., Any], end: float) -> Any:
        """Make one long poll, which ends no later than the time `end`."""

        def attempt() -> Any:
            left = max(0, end - time.monotonic())
            if self._longest_poll < _SHORTEST_POLL:
                time.sleep(min(left, _SHORTEST_POLL))
                return ask(wait=0)
            return ask(wait=min(left, self._longest_poll))

        while True:
            try:
                return self._connection.retry(attempt)
            except Refused as refusal:
                # The server does not publish its limit on `wait`, so shorter polls are tried.
                too_long = refusal.status == 400 and str(refusal).startswith("wait ")
                if not too_long or self._longest_poll < _SHORTEST_POLL:
                    raise
                self._longest_poll /= 2
