"""Keeps the passwords in store URIs and options out of replies and logs."""

import re
from collections.abc import Mapping

MASK = "***"

_SECRET_NAME = "password|passwd|secret|token|authmechanismproperties"
# This matches up to the last "@", because a password that was not escaped may contain one.
_PASSWORD = re.compile(r"\A[^:]*://(?!/)[^:]*:(.*)@", re.DOTALL)
_PARAMETER = re.compile(rf"[?&;][^=&;]*(?:{_SECRET_NAME})[^=&;]*=([^&;]*)", re.IGNORECASE)


def masked_uri(uri: str) -> str:
    # Both patterns search the original URI, because masking one match could break up another.
    secrets = sorted(
        found.span(1) for kind in (_PASSWORD, _PARAMETER) for found in kind.finditer(uri)
    )
    shown, end = "", 0
    for start, stop in secrets:
        if start > end:
            shown += uri[end:start] + MASK
        end = max(end, stop)
    return shown + uri[end:]


def masked_options(options: Mapping[str, object]) -> dict[str, object]:
    return {
        name: MASK if _holds_secret({name: value}) else value for name, value in options.items()
    }


def _holds_secret(value: object) -> bool:
    if isinstance(value, Mapping):
        named = any(re.search(_SECRET_NAME, name, re.IGNORECASE) for name in value)
        return named or any(map(_holds_secret, value.values()))
    if isinstance(value, list):
        return any(map(_holds_secret, value))
    return isinstance(value, str) and masked_uri(value) != value
