"""Fills a queue through the storage API, which is many times quicker than HTTP."""

import time
from collections.abc import Callable
from typing import Any

from checkerq.core import ids
from checkerq.model import Message, QueueKey
from checkerq.storage import Store

_BATCH = 1000


async def fill(
    uri: str, key: QueueKey, count: int, fields: Callable[[int], dict[str, Any]]
) -> None:
    """`fields` gives the body of each message by its number, and anything else that it needs."""
    store = Store(uri, time.time)
    try:
        for start in range(0, count, _BATCH):
            now = time.time()
            times: dict[str, Any] = {"created_at": now, "expires_at": now + 86_400}
            batch = [
                Message(id=ids.message_id(key, now), queue=key, **times | fields(number))
                for number in range(start, min(count, start + _BATCH))
            ]
            await store.post(key, batch)
    finally:
        await store.close()
