"""Keeps the passwords in store URIs and options out of replies and logs."""

import re
from collections.abc import Mapping

MASK = "***"

_SECRET_NAME = "password|passwd|secret|token|authmechanismproperties"
# To the last "@", because a password that was not escaped may hold anything.
_PASSWORD = re.compile(r"\A([^:]*://[^:/]*:).*@", re.DOTALL)
_PARAMETER = re.compile(rf"([?&;][^=&;]*(?:{_SECRET_NAME})[^=&;]*=)[^&;]*", re.IGNORECASE)


def masked_uri(uri: str) -> str:
    return _PASSWORD.sub(rf"\1{MASK}@", _PARAMETER.sub(rf"\1{MASK}", uri))


def masked_options(options: Mapping[str, object]) -> dict[str, object]:
    return {
        name: MASK if re.search(_SECRET_NAME, name, re.IGNORECASE) else value
        for name, value in options.items()
    }
