"""Log lines: text for people, or JSON for programs. Either way, one event is one record."""

import json
import logging
import time

from checkerq import telemetry
from checkerq.cli.output import printable
from checkerq.config import Config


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
    # Libraries stay at warning: below it, some log whole requests with their credentials.
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("checkerq").setLevel(config.log_level.upper())


def _stamp(record: logging.LogRecord) -> str:
    whole = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created))
    return f"{whole}.{int(record.msecs):03d}Z"
