"""What the server sends. Fields that a newer server adds are ignored."""

from typing import Any, Literal, TypeVar

import msgspec
from msgspec import Struct

from checkerq.client.errors import ClientError

T = TypeVar("T")
TaskState = Literal["COMPLETED", "FAILED", "SKIPPED"]


class File(Struct, frozen=True, kw_only=True):
    """A stored file. Its sender chose `name`, so the name is not safe to use as a path."""

    name: str
    size: int
    sha256: str
    url: str


class Event(Struct, frozen=True, kw_only=True):
    """A step of progress. Only the command TASK has the other two fields."""

    command: str
    task_id: str | None = None
    task_state: str | None = None


class Attempt(Struct, frozen=True, kw_only=True):
    """A lease that has ended."""

    checker: str
    started: int
    ended: int
    ending: str
    error: str | None = None


class Waiting(Struct, frozen=True, kw_only=True):
    """Why a submission cannot be leased yet."""

    reason: str
    description: str


class Submission(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A submission at one moment. Times are Unix seconds on the server's clock."""

    id: str
    url: str
    queue: str
    type: str
    state: str
    enqueued: int
    payload: Any = None
    owner: str | None = None
    files: tuple[File, ...] = ()
    progress_url: str | None = None
    position: int | None = None
    estimated_wait: float | None = None
    waiting: Waiting | None = None
    checker: str | None = None
    leased: int | None = None
    deadline: int | None = None
    failures: int = 0
    attempts: tuple[Attempt, ...] = ()
    finished: int | None = None
    result: Any = None
    result_files: tuple[File, ...] = ()
    reason: str | None = None
    score: int | float | None = None
    max_score: int | float | None = None
    private: Any = None
    private_files: tuple[File, ...] = ()
    kept_until: int | None = None
    revision: str | None = None
    regrade_of: str | None = None
    regraded_as: str | None = None
    submitted: int | None = None
    """For a regrade, when its original was made."""
    replaced: str | None = None
    """In a listing: `regrade` or `resubmission`, if a newer submission has taken its place."""

    @property
    def final(self) -> bool:
        return self.state in ("SUCCESS", "ERROR", "EXPIRED")


class Mark(Struct, frozen=True, kw_only=True):
    """One owner's standing on one queue. `score` is None unless the submission has been graded."""

    queue: str
    owner: str
    score: int | float | None
    state: str
    submitted: int
    submissions: int
    id: str
    max_score: int | float | None = None
    reason: str | None = None
    rank: int | None = None
    value: int | float | None = None
    ungraded: int = 0
    regraded: bool = False
    removed: bool = False
    revision: str | None = None
    tests: dict[str, bool] = {}


class Regrade(Struct, frozen=True, kw_only=True):
    """How many submissions run again, and their new ids. A dry run has no ids."""

    count: int
    ids: tuple[str, ...]
    removed: int = 0
    """How many more match, but cannot run because only their marks are left."""


def read(document: object, kind: type[T]) -> T:
    try:
        return msgspec.convert(document, kind)
    except msgspec.ValidationError as error:
        raise ClientError(f"The server's reply is not as expected: {error}.") from None
