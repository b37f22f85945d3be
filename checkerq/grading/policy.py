"""A queue's grading settings: reserved keys in its metadata, over the server's defaults."""

from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from checkerq.config import Grading
from checkerq.config.settings import DAY
from checkerq.core.queues import Queues
from checkerq.model import QueueKey, Record
from checkerq.validation import Definition, integer


class Policy(Record, frozen=True):
    lease_seconds: int
    max_attempts: int
    retention: int
    require_lease_token: bool


def policy_fields(settings: Grading) -> dict[str, Definition]:
    """The schema of each setting. In metadata its name starts with "_"."""
    return {
        "lease_seconds": integer(1, settings.max_lease_seconds),
        "max_attempts": integer(1, 1000),
        "retention": integer(1, 3650 * DAY),
        "require_lease_token": {"type": "boolean"},
    }


class Policies:
    def __init__(self, queues: Queues, settings: Grading) -> None:
        self._queues = queues
        self.settings = settings
        self._default = Policy(
            settings.lease_seconds, settings.max_attempts, settings.retention, False
        )

    async def of(self, key: QueueKey) -> Policy:
        reserved = await self._queues.settings(key)
        return self._from(reserved) if reserved else self._default

    def _from(self, reserved: Mapping[str, Any]) -> Policy:
        names = (name for name in Policy.__struct_fields__ if f"_{name}" in reserved)
        return replace(self._default, **{name: reserved[f"_{name}"] for name in names})
