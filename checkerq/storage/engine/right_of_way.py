"""Lets the writer's thread have the interpreter to itself while it computes.

A thread gives up the interpreter lock at every SQL statement, and then has to win it back from a
busy event loop. So the loop stands still until the thread is about to wait for the disk or a lock.
"""

import threading
from collections.abc import Callable

LONGEST_SECONDS = 0.01
"""The loop goes on after this time in any case, so a slow disk or a large write cannot stall it."""

_thread = threading.local()


class RightOfWay:
    """For one piece of work."""

    def __init__(self) -> None:
        self._taken = threading.Lock()
        self._taken.acquire()

    def run(self, work: Callable[[], None]) -> None:
        """The thread calls this."""
        _thread.taken = self._taken
        try:
            work()
        finally:
            give_up()

    def wait(self) -> None:
        """The event loop calls this."""
        self._taken.acquire(timeout=LONGEST_SECONDS)


def give_up() -> None:
    """The calling thread is about to wait, so the event loop should go on."""
    if taken := getattr(_thread, "taken", None):
        _thread.taken = None
        taken.release()
