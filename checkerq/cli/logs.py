"""Log lines, as text for people or as JSON for programs. Each event is one record."""

import json
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from checkerq import telemetry
from checkerq.cli.output import printable
from checkerq.config import Config


class _Printable(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        request = f" [{found}]" if (found := telemetry.request_id.get()) else ""
        return f"{_stamp(record)} {record.levelname}{request} {printable(record.message)}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": _stamp(record),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if request := telemetry.request_id.get():
            line["request_id"] = request
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def start_logging(config: Config) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if config.log_format == "json" else _Text())
    # Libraries log only warnings, because at lower levels some log requests with credentials.
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("checkerq").setLevel(config.log_level.upper())


@contextmanager
def client_logging(layout: str) -> Iterator[None]:
    """Write the client's and the worker's log to stderr."""
    # The root logger is left alone, because httpx would write every signed link to it.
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


def _stamp(record: logging.LogRecord) -> str:
    whole = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created))
    return f"{whole}.{int(record.msecs):03d}Z"
