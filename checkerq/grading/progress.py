"""Progress events, named as in ReCodEx. They are stored in the message, so any server has them."""

from collections.abc import AsyncGenerator, Sequence

import msgspec
from msgspec.structs import replace

from checkerq import memory
from checkerq.core import Core
from checkerq.core.long_polls import Wait
from checkerq.errors import Conflict, Invalid
from checkerq.model import PROGRESS, Ending, Message, QueueKey, Record, Status

COMMANDS = ("DOWNLOADED", "STARTED", "TASK", "ENDED", "UPLOADED", "ABORTED", "FAILED", "FINISHED")
TASK_STATES = ("COMPLETED", "FAILED", "SKIPPED")
MAX_EVENTS = 2000
MAX_TASK_ID = 128


class Event(Record, frozen=True):
    command: str
    task_id: str | None = None
    task_state: str | None = None

    def __post_init__(self) -> None:
        if self.command not in COMMANDS:
            raise Invalid(f"command must be one of {', '.join(COMMANDS)}.")
        if self.command != "TASK":
            if self.task_id is not None or self.task_state is not None:
                raise Invalid("Only the command TASK takes task_id and task_state.")
        elif not 0 < len(self.task_id or "") <= MAX_TASK_ID or self.task_state not in TASK_STATES:
            raise Invalid(
                f"TASK needs a task_id of 1 to {MAX_TASK_ID} characters, and a task_state of "
                f"{', '.join(TASK_STATES)}."
            )


_ABORTED, _FAILED, _FINISHED = Event("ABORTED"), Event("FAILED"), Event("FINISHED")
_encode, _decode = msgspec.msgpack.encode, msgspec.msgpack.Decoder(Event).decode


def with_events(message: Message, events: Sequence[Event]) -> Message:
    """Add as many of the events as there is room for."""
    if (room := MAX_EVENTS - message.progress_count) <= 0:
        raise Conflict(f"A submission keeps at most {MAX_EVENTS} events.", code="too_many_events")
    return replace(message, progress=(*_so_far(message), *map(_encode, events[:room])))


def events_of(message: Message) -> list[Event]:
    """The events that checkers sent, plus any missing ones that end an attempt or the work."""
    events = list(map(_decode, _so_far(message)))
    if message.outcome and events[-1:] != [_FINISHED]:
        went_wrong = message.status is not Status.SUCCEEDED and events[-1:] != [_FAILED]
        events += [_FAILED, _FINISHED] if went_wrong else [_FINISHED]
    return events


def _so_far(message: Message) -> tuple[bytes, ...]:
    """The stored events, followed by ABORTED if the latest attempt ended without a result.

    ABORTED is stored with the next event, so events keep their numbers when old attempts go.
    """
    said, aborted = message.progress, _encode(_ABORTED)
    broke_off = any(
        attempt.progress == message.progress_count and attempt.ending is not Ending.SETTLED
        for attempt in message.attempts
    )
    return (*said, aborted) if said and broke_off and said[-1] != aborted else said


async def follow(
    core: Core, key: QueueKey, submission_id: str, seen: int, wait: Wait
) -> AsyncGenerator[tuple[Message, list[Event]]]:
    """Yield the events after the first `seen` as they come, until the work or the wait ends."""
    while found := await core.messages.get(key, [submission_id]):
        message = found[0]
        # The latest events are in the record, so a follower that has kept up loads nothing.
        if seen < message.progress_count - len(message.progress):
            message = await core.messages.load_one(message, PROGRESS)
            memory.release()
        events = events_of(message)[seen - (message.progress_count - len(message.progress)) :]
        seen += len(events)
        over = found[0].outcome is not None or wait.over
        if events or over:
            yield found[0], events
        if over:
            return
        await core.long_polls.for_change(found[0], wait)
