"""Finds the time that a starting server must take, without trusting its machine's clock."""

import asyncio
from contextlib import suppress

from checkerq.clock import Clock
from checkerq.errors import Error
from checkerq.storage import DEFAULT_POOL, GAP, Pool, Pools, Uptime

LOOK_EVERY = 0.05
LOOKS = round(GAP * 0.6 / LOOK_EVERY)
"""Every server that is up checks in during this many looks."""
_COMMIT_SECONDS = 0.25
"""A check-in can usually be read within this long of the time that it gives."""


async def time_of_servers(pools: Pools, machine: Clock, counter: Clock) -> float:
    """Every pool is watched, because servers that cannot write to one still use the rest."""

    async def watch(pool: Pool) -> float | None:
        """Wait for a new check-in, because one that is already there may be of any age."""
        asked_at = counter()
        records[pool.db.name] = first = await pool.uptime.read()
        for _ in range(LOOKS if first.servers else 0):
            await asyncio.sleep(LOOK_EVERY)
            unchanged_at, asked_at = asked_at, counter()
            records[pool.db.name] = uptime = await pool.uptime.read()
            if times := uptime.check_ins_since(first).values():
                age_at_most = counter() - unchanged_at + _COMMIT_SECONDS
                return _time_between(max(times), max(times) + age_at_most, machine(), uptime)
        return None

    await pools.topology()
    # If the catalogue does not answer, this fails. The watches below pass over such a pool.
    records = {DEFAULT_POOL: await pools.default.uptime.read()}
    async with pools.racing(watch) as watching:
        for watched in asyncio.as_completed(watching, timeout=GAP):
            with suppress(Error, TimeoutError):
                if (now := await watched) is not None:
                    return now
    # Time never goes back, or leases and retries that were set earlier would be stranded.
    return max(machine(), _last_written(records))


def _time_between(earliest: float, latest: float, machine: float, uptime: Uptime) -> float:
    """If this machine's clock equals another server's, that server's skew gives the exact time."""
    skews = sorted((presence.skew for presence in uptime.servers.values()), key=abs)
    guesses = (machine - skew for skew in (*skews, 0.0))
    return next((now for now in guesses if earliest <= now <= latest), earliest)


def _last_written(records: dict[str, Uptime]) -> float:
    """Only the catalogue's servers count, because a pool may have belonged to another store."""
    home = records[DEFAULT_POOL]
    presences = (item for record in records.values() for item in record.servers.items())
    return max([home.latest, *(p.seen_at for name, p in presences if name in home.servers)])
