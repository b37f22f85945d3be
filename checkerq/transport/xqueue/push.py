"""Push queues: the server leases work itself, posts it to a grader, and reports the reply.

One server at a time holds each subscription, so that its concurrency is for all of them together.
"""

import asyncio
import json
import logging
import secrets
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from checkerq.core.long_polls import Wait
from checkerq.delivery import Outbox
from checkerq.delivery.http import Undelivered, origin
from checkerq.delivery.subscriptions import Style, Subscription
from checkerq.errors import Conflict, Error, NotFound, TooLarge, Unavailable
from checkerq.grading.leases import HeldLease, LeaseRequest
from checkerq.model import Message, Record
from checkerq.transport.xqueue.work import Work

log = logging.getLogger(__name__)

HOLD_SECONDS = 10.0
_LEASE_MARGIN = 15
_WAIT_SECONDS = 30
_CLOSING_SECONDS = 5
_ACCOUNT = "push:"


class _Options(Record, frozen=True):
    concurrency: int = 1
    timeout: int = 30


class _Hold(Record, frozen=True):
    server: str = ""
    until: float = 0.0


class Pusher:
    def __init__(self, work: Work, outbox: Outbox, max_result_bytes: int) -> None:
        self._work, self._outbox, self._max_result_bytes = work, outbox, max_result_bytes
        self._leases, self._clock, self._server = (
            work.grading.leases,
            work.core.clock,
            secrets.token_hex(8),
        )
        self._stops: dict[Subscription, asyncio.Future[None]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._draining = False

    async def run_once(self) -> bool:
        """Take, keep and let go of subscriptions."""
        if self._draining:
            return False  # Its holds lapse, for a server that will use them.
        by_queue = await self._outbox.subscriptions.of_style(Style.PUSH)
        found = [subscription for group in by_queue.values() for subscription in group]
        mine = {replace(s, state=b"") for s in await asyncio.gather(*map(self._hold, found)) if s}
        for ended in self._stops.keys() - mine:
            self._stops.pop(ended).set_result(None)
        for subscription in () if self._draining else mine - self._stops.keys():
            stop = self._stops[subscription] = asyncio.get_running_loop().create_future()
            options = msgspec.json.decode(subscription.options, type=_Options, strict=False)
            for _ in range(options.concurrency):
                self._tasks.add(
                    task := asyncio.create_task(self._serve(subscription, options, stop))
                )
                task.add_done_callback(self._tasks.discard)
        return False

    def drain(self) -> None:
        """Lease no more."""
        self._draining = True
        while self._stops:
            self._stops.popitem()[1].set_result(None)

    async def close(self) -> None:
        self.drain()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=_CLOSING_SECONDS)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _hold(self, subscription: Subscription) -> Subscription | None:
        now = self._clock()

        def take(stored: Subscription) -> Subscription:
            hold = _hold_on(stored)
            if hold.server != self._server and hold.until > now:
                return stored
            return replace(
                stored, state=msgspec.msgpack.encode(_Hold(self._server, now + HOLD_SECONDS))
            )

        held: Subscription | None = subscription
        hold = _hold_on(subscription)
        if hold.until - now < (HOLD_SECONDS / 2 if hold.server == self._server else 0):
            with suppress(Unavailable):
                held = await self._outbox.subscriptions.edit(subscription, take)
        return held if held and _hold_on(held).server == self._server else None

    async def _serve(
        self, subscription: Subscription, options: _Options, stop: asyncio.Future[None]
    ) -> None:
        request = LeaseRequest(
            account=_ACCOUNT,
            checker=f"push to {origin(subscription.endpoint)}",
            seconds=options.timeout + _LEASE_MARGIN,
        )
        while not stop.done():
            try:
                wait = Wait(_WAIT_SECONDS, stop)
                for message in await self._leases.lease(subscription.key, request, wait):
                    await self._grade(subscription, options, message)
            except Exception as error:
                if not isinstance(error, Error):
                    log.exception("Pushing to %s failed", origin(subscription.endpoint))
                await asyncio.wait([stop], timeout=1)

    async def _grade(self, subscription: Subscription, options: _Options, message: Message) -> None:
        held = HeldLease.of(message, _ACCOUNT)
        with suppress(Conflict, NotFound):
            try:
                reply = await self._outbox.http.post(
                    subscription.endpoint,
                    json.dumps(await self._work.fields(subscription.base_url, message)).encode(),
                    {"Content-Type": "application/json"},
                    seconds=options.timeout,
                    reply_limit=self._max_result_bytes,
                )
                await self._work.report(held, reply.decode(errors="replace"))
            except (Undelivered, TooLarge) as error:
                await self._leases.hand_back(held, f"The grader failed. {error}")
            except asyncio.CancelledError:
                with suppress(Error):
                    await self._leases.hand_back(held, None)
                raise


def _hold_on(subscription: Subscription) -> _Hold:
    return msgspec.msgpack.decode(subscription.state, type=_Hold) if subscription.state else _Hold()
