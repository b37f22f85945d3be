"""Checks whether each pool answers, and how fast, by running operations on a temporary queue."""

import asyncio
import logging
import time
import uuid
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress

from msgspec import field

from checkerq.clock import Clock
from checkerq.errors import Error
from checkerq.model import OPEN, ClaimRequest, Listing, Message, QueueKey, Record, Volume
from checkerq.storage.engine.ordering import new_uid
from checkerq.storage.engine.pool import Pool
from checkerq.storage.engine.space import is_full
from checkerq.storage.engine.survey import Survey, survey
from checkerq.storage.pooling.pools import Pools
from checkerq.storage.pooling.topology import DEFAULT_POOL

log = logging.getLogger(__name__)

_PROBE = QueueKey("", "health")
"""This queue is never added to the catalogue, so it appears in no listing."""


class Probe(Record, frozen=True):
    seconds: float
    succeeded: bool
    ref: str | None = None
    """An id that is also written to the log, next to the cause of the failure."""


class PoolHealth(Record, frozen=True):
    reachable: bool
    volume: Volume = Volume()
    operations: dict[str, Probe] = field(default_factory=dict)
    shortfalls: Mapping[str, str] = field(default_factory=dict)
    full: bool = False


class Report(Record, frozen=True):
    catalogue_reachable: bool
    pools: dict[str, PoolHealth]


class Health:
    def __init__(self, pools: Pools, clock: Clock) -> None:
        self._pools, self._clock = pools, clock

    async def report(self) -> Report:
        pools = await self._every_pool()
        checked = await asyncio.gather(*map(self._check, pools.values()))
        return Report(checked[0].reachable, dict(zip(pools, checked, strict=True)))

    async def surveys(self) -> dict[str, Survey | None]:
        """A survey of each pool, or None for a pool that does not answer or cannot write."""

        async def try_survey(pool: Pool | None) -> Survey | None:
            with suppress(Error):
                return await survey(pool.db) if pool and not pool.db.watch.failure else None
            return None

        pools = await self._every_pool()
        surveys = await asyncio.gather(*map(try_survey, pools.values()))
        return dict(zip(pools, surveys, strict=True))

    async def _every_pool(self) -> dict[str, Pool | None]:
        pools = self._pools
        # The timeout is short so that the report is quick even when the catalogue is down.
        with suppress(Error, TimeoutError):
            async with asyncio.timeout(1):
                await pools.topology()
        return {n: pools.open.get(n) for n in (DEFAULT_POOL, *pools.last_seen.pools)}

    async def _check(self, pool: Pool | None) -> PoolHealth:
        if pool is None:
            return PoolHealth(reachable=False)
        try:
            shortfalls, volume = await pool.shortfalls(), await pool.volume()
            full = is_full(await pool.space())
        except Exception as error:
            # Whatever one pool's driver raises, the others must still be reported.
            if not isinstance(error, Error):
                log.exception("Health check of the pool %s failed", pool.db.name)
            return PoolHealth(reachable=False)

        if failure := pool.db.watch.failure:
            unwritable = {**shortfalls, "writable": f"The pool cannot write. {failure}"}
            return PoolHealth(True, volume, {"create_queue": Probe(0, False)}, unwritable)

        uid, now = new_uid(), self._clock()
        message = Message(
            id=uuid.uuid4().hex, queue=_PROBE, body=b"null", created_at=now, expires_at=now + 60
        )
        claim = ClaimRequest(id=uuid.uuid4().hex, limit=1, ttl=60, grace=0)

        async def delete_message() -> bool:
            await pool.change(uid, message.id, lambda *_: None)
            return not await pool.get(uid, [message.id])

        steps: dict[str, Callable[[], Awaitable[object]]] = {
            "create_queue": lambda: pool.create(uid),
            "post_messages": lambda: pool.post(uid, [message]),
            "list_messages": lambda: pool.list_messages(uid, Listing(statuses=OPEN, limit=1)),
            "claim_messages": lambda: pool.claim(uid, claim),
            "delete_message": delete_message,
        }
        operations = {}
        for name, step in steps.items():
            operations[name] = await _probe(name, step)
            if not operations[name].succeeded:
                break
        operations["delete_queue"] = await _probe("delete_queue", lambda: pool.drop(uid))
        return PoolHealth(True, volume, operations, shortfalls, full=full)


async def _probe(name: str, step: Callable[[], Awaitable[object]]) -> Probe:
    """A step fails by raising, or by returning an empty or false result."""
    started = time.perf_counter()
    try:
        result = await step()
        if result is None or result:
            return Probe(time.perf_counter() - started, succeeded=True)
        cause = "it gave a wrong result"
    except Exception as error:
        cause = error.for_operator if isinstance(error, Error) else repr(error)
    ref = str(uuid.uuid4())
    log.warning("Health check %s failed (ref %s): %s", name, ref, cause)
    return Probe(time.perf_counter() - started, succeeded=False, ref=ref)
