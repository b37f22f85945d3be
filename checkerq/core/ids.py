"""Message and claim ids. Each starts with its queue's ref, and does not depend on the pool."""

import itertools
import os
import re
import secrets
from collections.abc import Iterator

from checkerq.model import REF_LENGTH, QueueKey

_MESSAGE_ID = re.compile(f"[0-9a-f]{{{REF_LENGTH + 24}}}")
_COUNTER_MASK = (1 << 48) - 1


def _reseed() -> None:
    global _counter
    _counter = itertools.count(secrets.randbits(48))
    _tokens.clear()


_counter: Iterator[int]
_tokens: list[str] = []
_reseed()
os.register_at_fork(after_in_child=_reseed)


def message_id(key: QueueKey, now: float) -> str:
    # Rising ids keep writes at one end of the index.
    return f"{key.ref}{int(now * 1000):012x}{next(_counter) & _COUNTER_MASK:012x}"


def claim_id(key: QueueKey) -> str:
    if not _tokens:
        # Random bytes are read in bulk, because each system call lets another thread take over.
        _tokens.extend(os.urandom(8 * 256).hex(" ", 8).split())
    return key.ref + _tokens.pop()


def time_of(message_id: str) -> float:
    """When the message was made, to within a millisecond."""
    return int(message_id[REF_LENGTH : REF_LENGTH + 12], 16) / 1000


def is_message_id(text: str) -> bool:
    return _MESSAGE_ID.fullmatch(text) is not None
