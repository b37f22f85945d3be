"""The client's and the worker's log, on stderr."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from checkerq.cli.output import printable


class _Printable(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


@contextmanager
def logging_as(layout: str) -> Iterator[None]:
    # Not the root logger, where httpx would write out every signed link.
    log, handler = logging.getLogger("checkerq"), logging.StreamHandler()
    handler.setFormatter(_Printable(layout))
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
