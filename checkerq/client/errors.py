"""What the client raises."""

from collections.abc import Mapping
from typing import Any


class ClientError(Exception):
    """Any call may raise this, or one of the kinds below."""


class Unreachable(ClientError):
    """For all of `retry_for`, the server was down or busy, or something else answered in its place.

    A write may or may not have happened. `code` is empty unless the server itself gave one.
    """

    def __init__(self, description: str, retry_after: float = 0, code: str = "") -> None:
        super().__init__(description)
        self.retry_after, self.code = retry_after, code


class Refused(ClientError):
    """The server refused, and a retry will not help. `code` is stable; `details` is the reply."""

    def __init__(self, status: int, details: Mapping[str, Any]) -> None:
        super().__init__(details["description"])
        self.status, self.details = status, details
        self.code = str(details.get("code", ""))


class LeaseLost(Refused):
    """The submission is no longer this checker's: it was taken over, cancelled or removed."""
