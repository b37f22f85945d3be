"""Lets a storage thread have the interpreter to itself while it computes.

A thread gives up the interpreter lock at every SQL statement, and then has to win it back from a
busy event loop. So the loop stands still until the thread is about to wait for the disk or a lock.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import TypeVar

T = TypeVar("T")

FOR_WRITES, FOR_READS = 0.01, 0.002
"""The loop goes on after these many seconds in any case, so a slow disk cannot stall it."""

_thread = threading.local()


def submit(threads: Executor, work: Callable[[], T], seconds: float) -> Future[T]:
    """Start `work`, and block until it ends, calls `give_up`, or has had its time."""
    if not seconds:
        return threads.submit(work)
    taken = threading.Lock()
    taken.acquire()

    def run() -> T:
        _thread.taken = taken
        return work()

    running = threads.submit(run)
    # The callback runs on the same thread, once the result can be read.
    running.add_done_callback(lambda _: give_up())
    if not running.done():
        taken.acquire(timeout=seconds)
    return running


def give_up() -> None:
    """The calling thread is about to wait, so the event loop should go on."""
    if taken := getattr(_thread, "taken", None):
        _thread.taken = None
        taken.release()
