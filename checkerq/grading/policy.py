"""A queue's grading settings: reserved keys in its metadata override the server's defaults."""

from collections.abc import Mapping

import msgspec
from msgspec import Raw
from msgspec.structs import replace

from checkerq.config import GradingSettings
from checkerq.config.settings import DAY
from checkerq.core.queues import Queues
from checkerq.model import QueueKey, Record
from checkerq.validation import Definition, integer


class Policy(Record, frozen=True):
    lease_seconds: int
    max_attempts: int
    retention: int
    require_lease_token: bool
    max_run_seconds: int | None
    paused: bool


def policy_fields(settings: GradingSettings) -> dict[str, Definition]:
    """The schema of each setting. In metadata its name starts with "_"."""
    return {
        "lease_seconds": integer(1, settings.max_lease_seconds),
        "max_attempts": integer(1, 1000),
        "retention": integer(1, 3650 * DAY),
        "require_lease_token": {"type": "boolean"},
        "max_run_seconds": integer(1, 3650 * DAY),
        "paused": {"type": "boolean"},
    }


class Policies:
    def __init__(self, queues: Queues, settings: GradingSettings) -> None:
        self._queues = queues
        self.settings = settings
        self._default = Policy(
            settings.lease_seconds, settings.max_attempts, settings.retention, False, None, False
        )

    async def of(self, key: QueueKey) -> Policy:
        reserved = await self._queues.settings(key)
        if not reserved:
            return self._default
        names = (name for name in Policy.__struct_fields__ if f"_{name}" in reserved)
        return replace(self._default, **{name: reserved[f"_{name}"] for name in names})

    async def change(self, key: QueueKey, changes: Mapping[str, object]) -> None:
        """None resets a setting to the default. Other metadata values are kept byte for byte."""

        def edit(old: bytes | None) -> bytes:
            metadata: dict[str, object] = {**msgspec.json.decode(old or b"{}", type=dict[str, Raw])}
            metadata |= {f"_{name}": value for name, value in changes.items()}
            return msgspec.json.encode({k: v for k, v in metadata.items() if v is not None})

        await self._queues.edit(key, edit)
