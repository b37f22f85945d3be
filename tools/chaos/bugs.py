"""The bugs that the launcher can plant in servers and workers."""

import pkgutil
import random
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from msgspec.structs import replace

from checkerq.errors import Unavailable
from checkerq.model import QueueKey, Reason, Status
from checkerq.storage import lifecycle
from checkerq.worker.faults import Ungradable

_chance = random.Random(0)


class Bug(NamedTuple):
    rule: str
    """The rule that must catch it."""
    target: str
    wrapper: Callable[..., Any]
    """Called in place of the target. Its first argument is the original function."""
    may_break: tuple[str, ...] = ()
    """Other rules, which it can break as a consequence."""

    def plant(self) -> None:
        module, _, path = self.target.partition(":")
        holder, _, name = path.rpartition(".")
        owner = pkgutil.resolve_name(f"{module}:{holder}")
        real = getattr(owner, name)
        setattr(owner, name, lambda *args, **options: self.wrapper(real, *args, **options))


def _sometimes() -> bool:
    return _chance.random() < 0.2


async def _forget(real: Any, store: Any, key: QueueKey, messages: Any) -> Any:
    if key.name == "work" and _sometimes():
        return list(messages)
    return await real(store, key, messages)


async def _ignore_key(real: Any, store: Any, key: QueueKey, messages: Any) -> Any:
    return await real(store, key, [replace(m, idempotency_key=None) for m in messages])


def _leave_visible(real: Any, message: Any, now: float, request: Any) -> Any:
    taken = real(message, now, request)
    return replace(taken, visible_at=now) if _sometimes() else taken


async def _reopen(
    real: Any, submissions: Any, key: QueueKey, id: str, change: Any, *rest: Any
) -> Any:
    def reopened(message: Any, now: float) -> Any:
        changed = change(replace(message, outcome=None, status=Status.CLAIMED), now)
        return changed if changed.outcome or not message.outcome else message

    def choose(message: Any, now: float) -> Any:
        return (reopened if message.outcome else change)(message, now)

    return await real(submissions, key, id, choose, *rest)


async def _stay_silent(real: Any, *arguments: Any) -> None:
    if not _sometimes():
        await real(*arguments)


async def _tear(real: Any, store: Any, key: QueueKey, messages: Any) -> Any:
    if len(messages) > 1 and _sometimes():
        await real(store, key, messages[:1])
        raise Unavailable("The rest of the batch was dropped.")
    return await real(store, key, messages)


def _skip_one(real: Any, marker: str | None) -> Any:
    return real(marker) + 1


async def _look_anywhere(real: Any, store: Any, key: QueueKey, ids: Any) -> Any:
    return await real(store, key, ids) or await real(store, QueueKey("project-0", key.name), ids)


def _expire(real: Any, message: Any, now: float, *rest: Any) -> Any:
    if message.retention is None:
        return real(message, now, *rest)
    return lifecycle.abandon(message, now, Reason.ATTEMPTS)


def _blame(real: Any, *arguments: Any) -> Any:
    raise Ungradable("no_result", "The worker mislaid the result.")


def _notify_failure(real: Any, message: Any) -> Any:
    return real(replace(message, status=Status.ABANDONED, details=()))


async def _never_give_up(real: Any, store: Any, key: QueueKey, messages: Any) -> Any:
    return await real(store, key, [replace(m, max_failures=None) for m in messages])


def _garble_body(real: Any, message: Any, values: Any) -> Any:
    joined = real(message, values)
    if joined.body == message.body or message.queue.name != "work":
        return joined
    return replace(joined, body=joined.body[:4000] + b"X" + joined.body[4001:])


async def _garble_file(real: Any, *arguments: Any) -> Any:
    async for chunk in real(*arguments):
        yield bytes(len(chunk))


async def _cut_job(real: Any, *arguments: Any) -> Any:
    fields = await real(*arguments)
    return fields | {"xqueue_body": fields["xqueue_body"][:-1]}


def _allow(real: Any, *arguments: Any) -> None:
    pass


def _never_sync(real: Any, *arguments: Any, **options: Any) -> Any:
    return real(*arguments, **options | {"durable": False})


def _lease_by_wall_clock(real: Any, message: Any, now: float, request: Any) -> Any:
    # A clock that is ahead is left out, because it would strand leases and the run could not end.
    behind = time.time() < now - 1
    return real(message, now - request.ttl if behind else now, request)


async def _hide_outage(real: Any, store: Any, key: QueueKey, messages: Any) -> Any:
    try:
        return await real(store, key, messages)
    except Unavailable:
        return list(messages)


_LIFECYCLE = "checkerq.storage.lifecycle"
_STORE = "checkerq.storage.store:Store"
BUGS = {
    "forget-posts": Bug("lost", f"{_STORE}.post", _forget, ("synced",)),
    "ignore-idempotency": Bug("unexpected", f"{_STORE}.post", _ignore_key),
    "leave-leased-visible": Bug("leases", f"{_LIFECYCLE}:take", _leave_visible, ("synced",)),
    "overwrite-results": Bug("results", "checkerq.grading.submissions:Submissions.change", _reopen),
    "drop-callbacks": Bug("callbacks", "checkerq.delivery.webhooks:Webhooks.send", _stay_silent),
    "tear-batches": Bug("batches", f"{_STORE}.post", _tear),
    "skip-after-marker": Bug("markers", "checkerq.transport.shared.markers:sequence_in", _skip_one),
    "read-across-projects": Bug("projects", f"{_STORE}.get", _look_anywhere),
    "expire-hand-backs": Bug("grades", f"{_LIFECYCLE}:release", _expire),
    "blame-jobs": Bug("grades", "checkerq.worker.verdict:result_of", _blame),
    "send-failure-notices": Bug("grades", "checkerq.grading.legacy:result_of", _notify_failure),
    "retry-for-ever": Bug("attempts", f"{_STORE}.post", _never_give_up),
    "garble-large-bodies": Bug("contents", "checkerq.storage.engine.parts:join", _garble_body),
    "garble-files": Bug("contents", "checkerq.grading.files:Files.read", _garble_file),
    "cut-xqueue-jobs": Bug("contents", "checkerq.transport.xqueue.jobs:Jobs.fields", _cut_job),
    "ignore-roles": Bug("access", "checkerq.auth.access:require", _allow),
    "skip-syncs": Bug("synced", "checkerq.storage.sqlite.database:Database.__init__", _never_sync),
    "lease-by-wall-clock": Bug("leases", f"{_LIFECYCLE}:take", _lease_by_wall_clock, ("synced",)),
    "hide-outages": Bug("lost", f"{_STORE}.post", _hide_outage, ("synced",)),
}
