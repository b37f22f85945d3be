"""A worker's frames that wait to be handled, in the order in which things happened.

A worker's job thread passes on progress and `done` through separate sockets, so `done` often
overtakes the last events. Events cannot be added to a job that has ended, so `done` waits for them.
"""

import asyncio
from collections import deque
from collections.abc import Callable

from checkerq.grading.progress import MAX_EVENTS
from checkerq.transport.recodex.frames import Done, Init, Ping, Progress

Frame = Init | Ping | Progress | Done

LATE_PROGRESS_SECONDS = 0.5
_LAST_COMMANDS = ("FINISHED", "ABORTED")


class Inbox:
    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake, self._frames = wake, deque[Frame]()
        self._done: Done | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._complete: str | None = None
        """The job whose last event has arrived."""
        self._sends_last_event = True

    def __bool__(self) -> bool:
        return bool(self._frames)

    def add(self, frame: Frame) -> None:
        if isinstance(frame, Init | Done):
            self.release_done()
        if isinstance(frame, Done):
            self._done = frame
        else:
            self._append(frame)
        if isinstance(frame, Progress):
            self._complete = frame.job_id if frame.event.command in _LAST_COMMANDS else None
            self._sends_last_event |= self._complete is not None
        if self._done is None or isinstance(frame, Ping):
            return
        if self._complete == self._done.job_id or not self._sends_last_event:
            self.release_done()
        else:
            self._stop_timer()
            self._timer = asyncio.get_running_loop().call_later(
                LATE_PROGRESS_SECONDS, self._give_up
            )

    def release_done(self) -> None:
        """Stop waiting for late events."""
        self._stop_timer()
        if self._done is not None:
            self._append(self._done)
            self._done = self._complete = None

    def take(self) -> Frame:
        return self._frames.popleft()

    def take_run(self) -> tuple[Frame, *tuple[Progress, ...]]:
        """The next frame. If it is progress, the events of that job that follow it come too."""
        first, more = self.take(), list[Progress]()
        while isinstance(first, Progress) and self._frames:
            following = self._frames[0]
            if not (isinstance(following, Progress) and following.job_id == first.job_id):
                break
            more.append(following)
            self._frames.popleft()
        return first, *more

    def put_back(self, frame: Frame) -> None:
        self._frames.appendleft(frame)

    def _append(self, frame: Frame) -> None:
        # This many pile up only in an outage. Progress is dropped first, since it is optional.
        if len(self._frames) < MAX_EVENTS * (1 if isinstance(frame, Progress) else 2):
            self._frames.append(frame)
            self._wake()

    def _give_up(self) -> None:
        # A worker that never sends the last event is waited for only once.
        self._sends_last_event = False
        self.release_done()

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
