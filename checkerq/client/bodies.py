"""Request bodies: JSON alone, or JSON with files."""

import base64
import json
import re
from collections.abc import Mapping
from typing import Any

from checkerq.client.errors import ClientError

_DOCUMENT_PART = "submission"
_PLAIN_NAME = re.compile(r"[\w./+-]+", re.ASCII)


def encode(
    fields: Mapping[str, object], files: Mapping[str, bytes] | None = None, files_field: str = ""
) -> dict[str, Any]:
    """Return the arguments that make httpx send these fields and files."""
    parts, encoded = {}, {}
    for name, data in (files or {}).items():
        if _PLAIN_NAME.fullmatch(name) and name != _DOCUMENT_PART:
            parts[name] = ("file", data, "application/octet-stream")
        else:
            # A multipart header could change this name, so the file is sent inside the JSON.
            encoded[name] = base64.b64encode(data).decode()
    try:
        text = json.dumps({**fields, files_field: encoded} if encoded else fields, allow_nan=False)
    except (TypeError, ValueError, RecursionError) as error:
        raise ClientError(f"This cannot be sent as JSON: {error}.") from None
    if parts:
        return {"files": {_DOCUMENT_PART: (None, text, "application/json"), **parts}}
    return {"content": text, "headers": {"Content-Type": "application/json"}}


def given(**fields: object) -> dict[str, object]:
    return {name: value for name, value in fields.items() if value is not None}


def last_of(text: str | None, length: int) -> str | None:
    """The end of a text, where an error's cause usually is, as valid Unicode."""
    return text and text[-length:].encode(errors="replace").decode()
