"""A caller, once it is known."""

from checkerq.errors import Invalid
from checkerq.model import Record

DEFAULT_PROJECT = "default"
MAX_PROJECT_LENGTH = 256


class Principal(Record, frozen=True):
    project: str
    account: str = ""


def check_project(project: str, name: str) -> str:
    if not (0 < len(project) <= MAX_PROJECT_LENGTH and project.isascii() and project.isprintable()):
        raise Invalid(f"{name} must be 1 to {MAX_PROJECT_LENGTH} printable ASCII characters.")
    return project
