"""The calls that producers and checkers make."""

import builtins
import io
import math
import os
import socket
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

from checkerq.client import bodies
from checkerq.client.connection import Connection
from checkerq.client.errors import ClientError, Refused
from checkerq.client.leases import Lease, OpenLeases
from checkerq.client.records import Event, File, Mark, Regrade, Submission, read
from checkerq.client.sources import Content, Progress

_POSITION_REFRESH = 2.0
_SHORTEST_POLL = 0.5
_PAGE = 100
_WHOLE_QUEUE_TIMEOUT = 600.0
"""A ranking or a regrade is answered only when the whole queue has been read."""


class Client:
    """A client for one server and one account. Threads may share it.

    While the server is down or busy, each call keeps trying for `retry_for` seconds.
    """

    def __init__(
        self, url: str, *, key: str | None = None, project: str | None = None, retry_for: float = 60
    ) -> None:
        self._connection = Connection(url, key, project, retry_for)
        self._leases = OpenLeases(self._connection)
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
        revision: str | None = None,
        exempt: bool | None = None,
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
            revision=revision,
            exempt=exempt,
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

    def list(
        self,
        queue: str,
        *,
        states: Iterable[str] | None = None,
        owner: str | None = None,
        newest_first: bool = False,
    ) -> Iterator[Submission]:
        """A queue's submissions, without payloads, results or files. Pages are read as needed."""
        state = None if states is None else ",".join(_each(states))
        params = bodies.given(state=state, owner=owner, newest_first=newest_first, limit=_PAGE)
        while True:
            page = self._connection.call("GET", "submissions", queue, params=params)
            yield from read(page["submissions"], list[Submission])
            if page.get("marker") is None:
                return
            params["marker"] = page["marker"]

    def regrade(
        self,
        queue: str,
        *,
        ids: Iterable[str] | None = None,
        states: Iterable[str] | None = None,
        owner: str | None = None,
        type: str | None = None,
        since: float | None = None,
        until: float | None = None,
        original_times: bool = False,
        callback: bool = True,
        dry_run: bool = False,
    ) -> Regrade:
        """Run finished submissions again. With `dry_run`, only count them.

        It waits for a server that is down, but does not repeat a regrade whose reply was lost.
        """
        selection = bodies.given(
            ids=None if ids is None else _each(ids),
            states=None if states is None else _each(states),
            owner=owner,
            type=type,
            since=since,
            until=until,
            original_times=original_times,
            callback=callback,
        )
        request = ("POST", "regrade", queue)
        # A count is safe to repeat, so it is the count that waits for the server.
        body = bodies.encode(selection | {"dry_run": True})
        reply = self._connection.call(*request, timeout=_WHOLE_QUEUE_TIMEOUT, **body)
        if reply["count"] and not dry_run:
            body = bodies.encode(selection)
            reply |= self._connection.once(*request, timeout=_WHOLE_QUEUE_TIMEOUT, **body)
        return read(reply, Regrade)

    def marks(
        self,
        queue: str,
        *,
        pick: Literal["latest", "best"] | None = None,
        until: float | None = None,
        by: str | None = None,
        order: Literal["desc", "asc"] | None = None,
        limit: int | None = None,
        owner: str | None = None,
        tests: bool = False,
        use_rank_by: bool = True,
    ) -> builtins.list[Mark]:
        """Each owner's mark on a queue, or on each queue that fits a pattern."""
        params = bodies.given(pick=pick, until=until, by=by, order=order, limit=limit, owner=owner)
        params |= {"tests": tests, "use_rank_by": use_rank_by, "format": "json"}
        reply = self._connection.call(
            "GET", "marks", queue, params=params, timeout=_WHOLE_QUEUE_TIMEOUT
        )
        rows = (row.get("queues", {queue: row}) for row in reply["marks"])
        marks = [{**mark, "queue": name} for row in rows for name, mark in row.items()]
        return read(marks, list[Mark])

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
        name = checker or _default_name()
        terms = {"capabilities": dict(capabilities or {}), "heartbeat": heartbeat}
        body = bodies.encode({"checker": name, **terms, "acknowledge": True})

        def ask(wait: float) -> Lease | None:
            self._leases.renew_overdue()
            with self._leases.requesting():
                reply = self._connection.once("POST", "lease", queue, wait=wait, **body)
                return self._leases.add(reply["submissions"][0], name, heartbeat) if reply else None

        end = time.monotonic() + wait
        while True:
            lease: Lease | None = self._poll(ask, end)
            if lease or time.monotonic() >= end:
                return lease

    def report_health(self, cause: str | None, *, checker: str | None = None) -> bool:
        """Say why this checker has stopped leasing, or None when it is healthy again.

        It is tried once, and returns whether that worked. Repeat a cause as often as a heartbeat.
        """
        report = {"checker": checker or _default_name(), "unhealthy": bodies.last_of(cause, 500)}
        try:
            self._connection.once("POST", "heartbeat", timeout=5, **bodies.encode(report))
        except ClientError:
            return False
        return True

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


def _each(names: Iterable[str]) -> list[str]:
    """A lone string is one name, and not a list of letters."""
    return [names] if isinstance(names, str) else list(names)


def _default_name() -> str:
    return f"{socket.gethostname()[:100]}-{os.getpid()}"
