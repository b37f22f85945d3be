"""A queue's grading settings: reserved keys in its metadata override the server's defaults."""

from collections.abc import Mapping
from typing import Any

import msgspec
from msgspec import Raw
from msgspec.structs import replace

from checkerq.cache import Recent
from checkerq.config import GradingSettings
from checkerq.config.settings import DAY, UNLIMITED
from checkerq.core.names import QueueFilter
from checkerq.core.queues import Queues
from checkerq.core.uploads import FileLimits
from checkerq.errors import Invalid
from checkerq.model import QueueKey, Record
from checkerq.validation import Definition, Schema, integer, named, number, text

LATEST_TIME = 2**33
MAX_SUBMISSIONS = 10_000
TIME = {**number(0, LATEST_TIME), "title": "a Unix time in seconds"}
PICK = named("Pick", {"type": "string", "enum": ["latest", "best"]})
ORDER = named("Order", {"type": "string", "enum": ["desc", "asc"]})
NUMBER_NAME = text(200)
_ASSIGNMENT = {
    "mark_retention": integer(0, 3650 * DAY),
    "opens": TIME,
    "closes": TIME,
    "max_submissions": integer(1, MAX_SUBMISSIONS),
    "max_submissions_per_day": integer(1, MAX_SUBMISSIONS),
    "max_submissions_per_month": integer(1, MAX_SUBMISSIONS),
    "submission_pause": integer(1, 365 * DAY),
    "pick": PICK,
    "rank_by": NUMBER_NAME,
    "rank_order": ORDER,
}
_ASSIGNMENT_SCHEMAS = {name: Schema(rule) for name, rule in _ASSIGNMENT.items()}


class Policy(Record, frozen=True):
    lease_seconds: int
    max_attempts: int
    retention: int
    require_lease_token: bool
    max_run_seconds: int | None
    paused: bool
    max_files: int
    max_file_bytes: int
    max_total_file_bytes: int
    mark_retention: int
    opens: float | None = None
    closes: float | None = None
    max_submissions: int | None = None
    max_submissions_per_day: int | None = None
    max_submissions_per_month: int | None = None
    submission_pause: int | None = None
    pick: str = "latest"
    rank_by: str | None = None
    rank_order: str = "desc"

    @property
    def has_rules(self) -> bool:
        return self.limits_owners or self.opens is not None or self.closes is not None

    @property
    def limits_owners(self) -> bool:
        caps = (self.max_submissions, self.max_submissions_per_day, self.max_submissions_per_month)
        return any(caps) or bool(self.submission_pause)

    @property
    def max_failures(self) -> int | None:
        return None if self.max_attempts == UNLIMITED else self.max_attempts

    @property
    def file_limits(self) -> FileLimits:
        return FileLimits(self.max_files, self.max_file_bytes, self.max_total_file_bytes)

    def order_of(self, number: str | None) -> str:
        """`rank_order` belongs to the metric that `rank_by` names, in any split, or else to all."""
        metric = (number or "score").rpartition(".")[2]
        is_own = self.rank_by is None or self.rank_by.rpartition(".")[2] == metric
        return self.rank_order if is_own else "desc"


def policy_fields(settings: GradingSettings) -> dict[str, Definition]:
    """The schema of each setting. In metadata its name starts with "_"."""
    return {
        "lease_seconds": integer(1, settings.max_lease_seconds),
        "max_attempts": {
            **integer(UNLIMITED, 1000),
            "not": {"const": 0},
            "title": f"a whole number from 1 to 1000, or {UNLIMITED} for no limit",
        },
        "retention": integer(1, 3650 * DAY),
        "require_lease_token": {"type": "boolean"},
        "max_run_seconds": integer(1, 3650 * DAY),
        "paused": {"type": "boolean"},
        **{name: integer(0, getattr(settings, name)) for name in FileLimits._fields},
        **_ASSIGNMENT,
    }


class Policies:
    def __init__(self, queues: Queues, settings: GradingSettings) -> None:
        self._queues = queues
        self.settings = settings
        self.file_limits = FileLimits(*(getattr(settings, name) for name in FileLimits._fields))
        """The server's limits. A queue can lower them for submissions, but not for results."""
        self._default = Policy(
            lease_seconds=settings.lease_seconds,
            max_attempts=settings.max_attempts,
            retention=settings.retention,
            require_lease_token=False,
            max_run_seconds=None,
            paused=False,
            mark_retention=settings.mark_retention,
            **self.file_limits._asdict(),
        )
        # A request asks for its queue's policy several times, and making one checks each setting.
        self._made: Recent[QueueKey, tuple[Mapping[str, Any], Policy]] = Recent(1000)

    async def of(self, key: QueueKey) -> Policy:
        reserved = await self._queues.settings(key)
        if not reserved:
            return self._default
        made = self._made.get(key)
        if made is None or made[0] is not reserved:
            made = self._made[key] = (reserved, self._from(reserved))
        return made[1]

    async def any_has_rules(self, project: str, named: QueueFilter) -> bool:
        for key in await self._queues.matching(QueueKey(project, "*")):
            if named(key.name) and (await self.of(key)).has_rules:
                return True
        return False

    async def closing(self, project: str, start: float, end: float) -> list[tuple[float, str]]:
        """When each queue closes, with its name, if that is between these times. Earliest first."""
        keys = await self._queues.matching(QueueKey(project, "*"))
        times = [((await self.of(key)).closes, key.name) for key in keys]
        return sorted((at, name) for at, name in times if at is not None and start < at <= end)

    async def change(self, key: QueueKey, changes: Mapping[str, object]) -> None:
        """None resets a setting to the default. Other metadata values are kept byte for byte."""

        def edit(old: bytes | None) -> bytes:
            metadata: dict[str, object] = {**msgspec.json.decode(old or b"{}", type=dict[str, Raw])}
            metadata |= {f"_{name}": value for name, value in changes.items()}
            edited = msgspec.json.encode({k: v for k, v in metadata.items() if v is not None})
            if "opens" in changes or "closes" in changes:
                policy = self._from(msgspec.json.decode(edited))
                if policy.closes is not None and policy.closes <= (policy.opens or -1):
                    raise Invalid("closes must be later than opens.")
            return edited

        await self._queues.edit(key, edit)

    def _from(self, reserved: Mapping[str, Any]) -> Policy:
        names = (name for name in Policy.__struct_fields__ if f"_{name}" in reserved)
        own = {name: reserved[f"_{name}"] for name in names}
        for name, most in self.file_limits._asdict().items():
            # The server's limit may have been lowered since. Also, an earlier release stored any
            # value under these keys.
            value = own.get(name)
            valid = isinstance(value, int | float) and not isinstance(value, bool) and value >= 0
            own[name] = min(int(own[name]), most) if valid else most
        for name in own.keys() & _ASSIGNMENT.keys():
            try:
                _ASSIGNMENT_SCHEMAS[name].check(own[name])
                own[name] = int(own[name]) if _ASSIGNMENT[name]["type"] == "integer" else own[name]
            except Invalid:
                del own[name]
        return replace(self._default, **own)
