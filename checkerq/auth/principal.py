"""An authenticated caller, with its project and roles."""

from enum import StrEnum

from checkerq.core import names
from checkerq.errors import Forbidden, Invalid, quoted
from checkerq.model import QueueKey, Record, canonical_owner

DEFAULT_PROJECT = "default"
MAX_PROJECT_LENGTH = 256
SIGNED_URL = "signed-url:"
"""The bearer of a signed URL acts under this name, followed by the account that signed it."""


class Role(StrEnum):
    ADMIN = "admin"
    MEMBER = "member"
    PRODUCER = "producer"
    CHECKER = "checker"
    READER = "reader"


class Principal(Record, frozen=True):
    project: str
    roles: frozenset[str]
    account: str = ""
    queues: tuple[str, ...] = ()
    """Patterns for the queue names that it may use. If there are none, it may use any queue."""
    owner: str | None = None
    """The only owner that it may submit as, and whose submissions it may see."""

    @property
    def sees_private(self) -> bool:
        return not self.roles.isdisjoint((Role.ADMIN, Role.MEMBER, Role.READER))

    def as_owner(self, named: str | None) -> str | None:
        """The owner to use when the caller names this one."""
        if self.owner is None:
            return named
        if named is not None and canonical_owner(named) != self.owner:
            raise Forbidden(
                f"This account may act only for the owner {quoted(self.owner)}.",
                code="owner_forbidden",
            )
        return self.owner

    @property
    def has_account(self) -> bool:
        """Whether it is a built-in account. Every other kind of caller has a colon in its name."""
        return bool(self.account) and ":" not in self.account

    def reaches(self, queue_name: str) -> bool:
        return not self.queues or any(names.matches(p, queue_name) for p in self.queues)

    def require_whole_project(self) -> None:
        if self.queues:
            raise Forbidden(
                "This concerns the whole project, and this account is confined to some queues.",
                code="queue_forbidden",
            )

    def key(self, queue_name: str) -> QueueKey:
        if self.queues and not self.reaches(queue_name):
            raise Forbidden(
                f"This account may use only the queues {', '.join(self.queues)}, and not "
                f"{quoted(queue_name)}.",
                code="queue_forbidden",
            )
        return QueueKey(self.project, queue_name)


def check_project(project: str, name: str) -> str:
    printable = project.isascii() and project.isprintable() and project == project.strip()
    if not (0 < len(project) <= MAX_PROJECT_LENGTH and printable):
        raise Invalid(f"{name} must be 1 to {MAX_PROJECT_LENGTH} printable ASCII characters.")
    return project


def known_roles(listed: str) -> frozenset[str]:
    """The roles in a comma-separated list. Other systems' roles mean nothing here."""
    return frozenset(name.strip().lower() for name in listed.split(",")) & frozenset(Role)
