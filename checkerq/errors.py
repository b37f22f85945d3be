"""The errors that the server reports. Each protocol maps them to its replies in one table."""

from typing import Any


class Error(Exception):
    """A failure whose text is fit to show to the caller."""

    code = "error"
    retry_after = 1.0

    def __init__(self, description: str, *, code: str | None = None, **details: object) -> None:
        super().__init__(description)
        self.code = code or self.code
        self.details = details

    @property
    def for_operator(self) -> str:
        return str(self)


class Invalid(Error):
    code = "invalid"


class TooLarge(Invalid):
    code = "too_large"


class UnsupportedMedia(Invalid):
    code = "unsupported_media_type"


class Unauthenticated(Error):
    code = "unauthenticated"


class Forbidden(Error):
    code = "forbidden"


class NotFound(Error):
    code = "not_found"


class Conflict(Error):
    code = "conflict"


class Throttled(Error):
    """The same request may succeed later."""

    code = "throttled"

    def __init__(self, description: str, retry_after: float, **details: Any) -> None:
        super().__init__(description, **details)
        self.retry_after = retry_after


class OverQuota(Throttled):
    code = "over_quota"


class Unavailable(Error):
    """Storage did not answer. A write may or may not have happened."""

    code = "unavailable"

    def __init__(self, description: str, *, cause: str = "", code: str | None = None) -> None:
        super().__init__(description, code=code)
        self._cause = cause

    @property
    def for_operator(self) -> str:
        """The message with its cause, which may name hosts that tenants must not see."""
        return f"{self} ({self._cause})" if self._cause else str(self)


class BadSetting(Error):
    """The operator's configuration cannot be used."""

    code = "bad_setting"


def quoted(text: str, limit: int = 60) -> str:
    """A user's text, made short and safe for an error or a log line."""
    return repr(text if len(text) <= limit else text[:limit] + "...")
