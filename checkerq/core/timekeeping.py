"""Keeps the servers of one store on one time, and records in each pool that this one is up.

A server reads its machine's clock when it starts, and from then on counts seconds. So a step of
that clock changes no deadline. It keeps in step with the other servers through the pools.
"""

import asyncio
import logging
import secrets
import time
from contextlib import suppress
from functools import partial

from checkerq import telemetry
from checkerq.clock import Clock
from checkerq.core.service import Service
from checkerq.errors import Error
from checkerq.storage import ADOPT_AFTER, DEFAULT_POOL, GAP, TOLERANCE, Store, Uptime

log = logging.getLogger(__name__)

_SLEW = 0.01
"""Unless it jumps, the agreed time moves toward the machines' by at most this much each second."""
_LOOK_EVERY = 0.05
_LOOKS = round(GAP * 0.6 / _LOOK_EVERY)
"""Every server that is up checks in during this many looks."""
_COMMIT_SECONDS = 0.25
"""A check-in can usually be read within this long of the time that it gives."""


class AgreedClock:
    """The time of the store's servers. Until it is first set, it is the machine's time."""

    def __init__(self, machine: Clock, counter: Clock = time.monotonic) -> None:
        self.machine, self.counter = machine, counter
        self._offset: float | None = None

    def __call__(self) -> float:
        return self.machine() if self._offset is None else self.counter() + self._offset

    def set(self, now: float) -> None:
        self._offset = now - self.counter()

    @property
    def skew(self) -> float:
        return self.machine() - self()


class Timekeeper(Service):
    def __init__(self, store: Store, clock: AgreedClock) -> None:
        super().__init__(clock, {"Checking in": self.run_once, "Comparing clocks": self.compare})
        self._pools, self._agreed, self._server = store.pools, clock, secrets.token_hex(8)
        self._behind_since: float | None = None
        self._reported = False
        self._others: set[str] = set()
        self._compared: set[str] = set()

    async def join_servers(self) -> None:
        """Call this before serving, so that no timeout is applied before an outage is known.

        If the catalogue does not answer, every write fails until `run_once` has learnt the time.
        """
        for pool in self._pools.open.values():
            pool.db.watch.known, pool.db.watch.joining = Uptime(), True
        await self.run_once()
        if home := self.tasks.get(DEFAULT_POOL):
            await asyncio.wait([home])

    async def run_once(self) -> bool:
        if self._pools.default.db.watch.joining:
            try:
                self._agreed.set(await self._time_of_servers())
            except Error:
                return False
            for pool in self._pools.open.values():
                pool.db.watch.joining = False
        for name in self._pools.open:
            self.spawn(f"Checking in with the pool {name}", partial(self._check_in, name), name)
        return False

    async def compare(self) -> bool:
        """Watch each other server check in once, and take its time if that is later.

        The record is up to a second old when this server checks in, so a smaller lag would never
        show there. The other servers would end this one's leases early by that much.
        """
        if self._others <= self._compared:
            return False
        before = await self._pools.default.uptime.read()
        for _ in range(_LOOKS):
            await asyncio.sleep(_LOOK_EVERY)
            uptime = await self._pools.default.uptime.read()
            if uptime.latest > self._agreed():
                self._agreed.set(uptime.latest)
            self._compared |= uptime.check_ins_since(before).keys()
            if self._others <= self._compared:
                break
        return False

    async def close(self) -> None:
        await super().close()
        pools = [
            p for p in self._pools.open.values() if p.db.watch.known and not p.db.watch.failure
        ]
        with suppress(TimeoutError):
            async with asyncio.timeout(1):
                leaving = (pool.uptime.check_out(self._server) for pool in pools)
                await asyncio.gather(*leaving, return_exceptions=True)

    async def _time_of_servers(self) -> float:
        """Every pool is watched, because servers that cannot write to one still use the rest."""
        await self._pools.topology()
        records: dict[str, Uptime] = {DEFAULT_POOL: await self._pools.default.uptime.read()}
        watching = [asyncio.create_task(self._watch(name, records)) for name in self._pools.open]
        try:
            for watched in asyncio.as_completed(watching, timeout=GAP):
                with suppress(Error, TimeoutError):
                    if (now := await watched) is not None:
                        return now
        finally:
            for task in watching:
                task.cancel()
            await asyncio.gather(*watching, return_exceptions=True)
        # Time never goes back, or leases and retries that were set earlier would be stranded.
        home = records[DEFAULT_POOL]
        ours = (r.servers[n] for r in records.values() for n in home.servers if n in r.servers)
        return max(self._agreed.machine(), home.latest, *(presence.seen_at for presence in ours))

    async def _watch(self, name: str, records: dict[str, Uptime]) -> float | None:
        """Wait for a new check-in, because one that is already there may be of any age."""
        clock, pool = self._agreed, await self._pools.pool(name)
        asked_at = clock.counter()
        records[name] = first = await pool.uptime.read()
        for _ in range(_LOOKS if first.servers else 0):
            await asyncio.sleep(_LOOK_EVERY)
            unchanged_at, asked_at = asked_at, clock.counter()
            records[name] = uptime = await pool.uptime.read()
            if times := uptime.check_ins_since(first).values():
                age_at_most = clock.counter() - unchanged_at + _COMMIT_SECONDS
                return _time_between(max(times), max(times) + age_at_most, clock.machine(), uptime)
        return None

    async def _check_in(self, name: str) -> None:
        pool = self._pools.open[name]
        before, was_failing = pool.db.watch.known, pool.db.watch.failure
        try:
            uptime = await pool.uptime.check_in(self._server, self._agreed.skew)
        except Error as error:
            if not was_failing:
                log.warning("Pool %s cannot write: %s", name, error.for_operator)
            return
        if was_failing:
            log.info("Pool %s can write again", name)
        if name == DEFAULT_POOL:
            self._follow(uptime)
            self._report()
        elif before and before.servers:
            # Servers that cannot reach the catalogue still hand out leases here. Only new check-ins
            # count, because the pool may have belonged to a store that had another time.
            latest = max(uptime.check_ins_since(before).values(), default=0.0)
            if latest > self._agreed():
                self._agreed.set(latest)
                self._compared.clear()

    def _follow(self, uptime: Uptime) -> None:
        now = self._agreed()
        skew = uptime.skew
        self._behind_since = (self._behind_since or now) if skew > TOLERANCE else None
        self._others = uptime.servers.keys() - {self._server}
        # A server that has been away may have another time, and so may all if this one is behind.
        self._compared &= set() if uptime.latest > now else self._others
        if uptime.latest > now:
            self._agreed.set(uptime.latest)
        elif self._behind_since and now - self._behind_since >= ADOPT_AFTER:
            # The jump leaves a gap in every pool's record, and so it counts as an outage.
            log.warning("The agreed time moves forward by %.0f seconds, to the clocks' time", skew)
            self._agreed.set(now + skew)
            self._behind_since = None
        else:
            self._agreed.set(now + max(-_SLEW, min(_SLEW, skew)))

    def _report(self) -> None:
        skew = self._agreed.skew
        telemetry.meters().clock_skew.set(skew)
        if (wrong := abs(skew) > TOLERANCE) and not self._reported:
            log.warning(
                "This machine's clock is %.0f seconds %s the time that the servers agree on, and "
                "is being ignored. Check its time service.",
                *(abs(skew), "ahead of" if skew > 0 else "behind"),
            )
        elif self._reported and not wrong:
            log.info("This machine's clock agrees with the servers' time again")
        self._reported = wrong


def _time_between(earliest: float, latest: float, machine: float, uptime: Uptime) -> float:
    """If this machine's clock equals another server's, that server's skew gives the exact time."""
    skews = sorted((presence.skew for presence in uptime.servers.values()), key=abs)
    guesses = (machine - skew for skew in (*skews, 0.0))
    return next((now for now in guesses if earliest <= now <= latest), earliest)
