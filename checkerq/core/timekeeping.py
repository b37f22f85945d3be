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
from checkerq.core.joining import LOOK_EVERY, LOOKS, time_of_servers
from checkerq.core.service import Service
from checkerq.errors import Error
from checkerq.storage import ADOPT_AFTER, DEFAULT_POOL, TOLERANCE, Store, Uptime

log = logging.getLogger(__name__)

_SLEW = 0.01
"""Unless it jumps, the agreed time moves toward the machines' by at most this much each second."""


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
            clock = self._agreed
            try:
                clock.set(await time_of_servers(self._pools, clock.machine, clock.counter))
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
        for _ in range(LOOKS):
            await asyncio.sleep(LOOK_EVERY)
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
