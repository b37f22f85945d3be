"""Markers, which say where the next page of a message listing starts."""

import re

from checkerq.errors import Invalid, quoted
from checkerq.model import Message

_MARKER = re.compile("[0-7][0-9a-f]{15}")


def after(message: Message) -> str:
    return f"{message.sequence:016x}"


def sequence_in(marker: str | None) -> int:
    if marker is not None and not _MARKER.fullmatch(marker):
        raise Invalid(f"marker must come from an earlier page, and {quoted(marker)} does not.")
    return int(marker or "0", 16)
