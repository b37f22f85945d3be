"""Starts a server with bugs planted in it: `python -m tools.chaos.bugs NAME,NAME serve ...`."""

import pkgutil
import random
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from msgspec.structs import replace

from checkerq.cli import main
from checkerq.errors import Unavailable
from checkerq.model import QueueKey, Status

_chance = random.Random(0)


class Bug(NamedTuple):
    rule: str
    """The rule that must catch it."""
    target: str
    wrapper: Callable[..., Any]
    """Called in place of the target. Its first argument is the original function."""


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


async def _reopen(real: Any, submissions: Any, key: QueueKey, id: str, change: Any) -> Any:
    def reopened(message: Any, now: float) -> Any:
        changed = change(replace(message, outcome=None, status=Status.CLAIMED), now)
        return changed if changed.outcome or not message.outcome else message

    def choose(message: Any, now: float) -> Any:
        return (reopened if message.outcome else change)(message, now)

    return await real(submissions, key, id, choose)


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


_STORE = "checkerq.storage.store:Store"
BUGS = {
    "forget-posts": Bug("lost", f"{_STORE}.post", _forget),
    "ignore-idempotency": Bug("unexpected", f"{_STORE}.post", _ignore_key),
    "leave-leased-visible": Bug("leases", "checkerq.storage.lifecycle:take", _leave_visible),
    "overwrite-results": Bug("results", "checkerq.grading.submissions:Submissions.change", _reopen),
    "drop-callbacks": Bug("callbacks", "checkerq.delivery.webhooks:Webhooks.send", _stay_silent),
    "tear-batches": Bug("batches", f"{_STORE}.post", _tear),
    "skip-after-marker": Bug("markers", "checkerq.transport.shared.markers:sequence_in", _skip_one),
    "read-across-projects": Bug("projects", f"{_STORE}.get", _look_anywhere),
}


def _plant(bug: Bug) -> None:
    module, _, path = bug.target.partition(":")
    holder, _, name = path.rpartition(".")
    owner = pkgutil.resolve_name(f"{module}:{holder}")
    real = getattr(owner, name)
    setattr(owner, name, lambda *args, **options: bug.wrapper(real, *args, **options))


if __name__ == "__main__":
    for name in sys.argv.pop(1).split(","):
        _plant(BUGS[name])
    main(prog_name="checkerq")
