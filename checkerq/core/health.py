"""Whether storage answers, and how fast: real operations on a queue made for the purpose."""

import asyncio
import logging
import time
import uuid
from collections.abc import Awaitable, Callable

from msgspec import field

from checkerq.clock import Clock
from checkerq.core import ids
from checkerq.errors import Error
from checkerq.model import OPEN, ClaimRequest, Listing, Message, QueueKey, Record, Volume
from checkerq.storage import Store

log = logging.getLogger(__name__)

_PROBE_PROJECT = ""
"""No caller can have this project, so probes show in nobody's listing."""


class Probe(Record, frozen=True):
    seconds: float
    succeeded: bool
    ref: str | None = None
    """Finds the cause of a failure in the log."""


class PoolHealth(Record, frozen=True):
    reachable: bool
    volume: Volume = Volume()
    operations: dict[str, Probe] = field(default_factory=dict)


class Report(Record, frozen=True):
    catalogue_reachable: bool
    pools: dict[str, PoolHealth]


class Health:
    def __init__(self, store: Store, clock: Clock) -> None:
        self._store, self._clock = store, clock

    async def ping(self) -> None:
        await self._store.ping()

    async def report(self) -> Report:
        pools = await self._store.pools()
        checks = asyncio.gather(*(self._check(pool) for pool in pools.values()))
        catalogue, checked = await asyncio.gather(_probe("ping", self._store.ping), checks)
        return Report(catalogue.succeeded, dict(zip(pools, checked, strict=True)))

    async def _check(self, pool: Store) -> PoolHealth:
        try:
            volume = await pool.volume()
        except Error:
            return PoolHealth(reachable=False)

        key, now = QueueKey(_PROBE_PROJECT, f"health-{uuid.uuid4().hex}"), self._clock()
        message = Message(
            id=ids.message_id(key, now),
            queue=key,
            body=b"null",
            created_at=now,
            expires_at=now + 60,
        )
        claim = ClaimRequest(id=ids.claim_id(key), limit=1, ttl=60, grace=0)

        async def delete_message() -> bool:
            await pool.change(key, message.id, lambda *_: None)
            return not await pool.get(key, [message.id])

        steps: dict[str, Callable[[], Awaitable[object]]] = {
            "create_queue": lambda: pool.put_queue(key, lambda _: b"{}"),
            "post_messages": lambda: pool.post(key, [message]),
            "list_messages": lambda: pool.list_messages(key, Listing(statuses=OPEN, limit=1)),
            "claim_messages": lambda: pool.claim(key, claim),
            "delete_message": delete_message,
        }
        operations = {}
        for name, step in steps.items():
            operations[name] = await _probe(name, step)
            if not operations[name].succeeded:
                break
        operations["delete_queue"] = await _probe("delete_queue", lambda: pool.delete_queue(key))
        return PoolHealth(True, volume, operations)


async def _probe(name: str, step: Callable[[], Awaitable[object]]) -> Probe:
    """A step fails by raising, or by returning an empty or false result."""
    started = time.perf_counter()
    try:
        result = await step()
        if result is None or result:
            return Probe(time.perf_counter() - started, succeeded=True)
        cause = "it gave a wrong result"
    except Error as error:
        cause = str(error)
    ref = str(uuid.uuid4())
    log.warning("Health check %s failed (ref %s): %s", name, ref, cause)
    return Probe(time.perf_counter() - started, succeeded=False, ref=ref)
