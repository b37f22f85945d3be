"""Push queues: the server leases work itself, sends it to a grader, and reports the reply.

One server at a time holds each subscription, so its concurrency is a limit for the whole site.
"""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import msgspec
from msgspec.structs import replace

from checkerq import turns
from checkerq.core import Core
from checkerq.core.long_polls import Wait
from checkerq.core.service import Service
from checkerq.core.subscriptions import Style, Subscription, Subscriptions
from checkerq.delivery.http import Http, Undelivered, origin
from checkerq.errors import Error, Invalid, NotFound, Unavailable
from checkerq.grading.breaker import LONGEST_PAUSE, Blame, Breaker, MaintenancePage
from checkerq.grading.checker_index import Checker
from checkerq.grading.lease_loop import LeaseLoop, Report
from checkerq.grading.leases import HeldLease, LeaseRequest, Leases
from checkerq.grading.registry import CheckerRegistry
from checkerq.model import Message, Record

HOLD_SECONDS = 10.0
PUSH_HOLDER = "push:"
"""The holder of a pushed job's lease is this, followed by the account that subscribed."""
_LEASE_MARGIN = 15
_WAIT_SECONDS = 30
_STEP_ASIDE = 2 * LONGEST_PAUSE
"""A job that got a maintenance page waits this long, so that the next trial is another job."""
_KEPT_AT_ONCE = 50
_CATALOGUE_PATIENCE = 0.25
_PATIENCE = 0.5
"""How long a round waits for a project's holds, before it goes on without that project."""

Push = Callable[[Subscription, Message, HeldLease, float], Awaitable[Report]]
"""Sends a job to the subscriber, and waits that many seconds for its reply."""


class _Options(Record, frozen=True):
    concurrency: int = 1
    timeout: int = 30


class _Hold(Record, frozen=True):
    server: str = ""
    until: float = 0.0


class Pusher(Service):
    grace = 5.0

    def __init__(
        self, core: Core, leases: Leases, registry: CheckerRegistry, http: Http, push: Push
    ) -> None:
        super().__init__(core.clock, {"Pushing": self.run_once})
        self._subscriptions, self._leases, self._push = core.subscriptions, leases, push
        self._registry, self._http = registry, http
        self._server = secrets.token_hex(8)
        self._stops: dict[str, dict[Subscription, asyncio.Future[None]]] = {}

    async def run_once(self) -> bool:
        """Start pushing for the subscriptions that this server holds, and stop for the others."""
        if self.draining:
            return False  # This server's holds run out, and another server takes them.
        by_project, started = await self._subscriptions.of_style(Style.PUSH), []
        for project in (by_project.keys() | self._stops.keys()) - self.tasks.keys():
            own = list(by_project.get(project, {}).values())
            self.spawn("Pushing", partial(self._serve, project, own), project)
            started.append(self.tasks[project])
        if started:
            await asyncio.wait(started, timeout=_PATIENCE)
        return False

    def drain(self) -> None:
        super().drain()
        while self._stops:
            for stop in self._stops.popitem()[1].values():
                stop.set_result(None)

    async def _serve(self, project: str, subscriptions: list[Subscription]) -> None:
        turns.project.set(project)
        mine: set[Subscription] = set()
        for start in range(0, len(subscriptions), _KEPT_AT_ONCE):
            kept = asyncio.gather(*map(self._keep, subscriptions[start : start + _KEPT_AT_ONCE]))
            some = {replace(subscription, state=b"") for subscription in await kept if subscription}
            if self.draining:
                return
            for subscription in some - self._stops.setdefault(project, {}).keys():
                self._start(subscription)
            mine |= some
        for ended in self._stops.get(project, {}).keys() - mine:
            self._stops[project].pop(ended).set_result(None)
        if not mine:
            self._stops.pop(project, None)

    def _start(self, subscription: Subscription) -> None:
        stop = asyncio.get_running_loop().create_future()
        self._stops[subscription.key.project][subscription] = stop
        probe = partial(self._http.status_of, subscription.endpoint)
        report = partial(self._report_unhealthy, subscription)
        breaker = Breaker(f"The {_name(subscription)}", probe, report)
        for _ in range(_options(subscription).concurrency):
            loop = _PushLoop(
                subscription, self._subscriptions, self._leases, self._push, breaker, stop
            )
            self.spawn("Pushing", loop.run)

    async def _report_unhealthy(self, subscription: Subscription, cause: str) -> None:
        key, holder = subscription.key, PUSH_HOLDER + subscription.account
        checker = Checker(_name(subscription), holder, b"{}", (key.name,), 0, 0, unhealthy=cause)
        await self._registry.record_health(key.project, checker, round(LONGEST_PAUSE))

    async def _keep(self, subscription: Subscription) -> Subscription | None:
        """Take or renew the hold when that is due. Returns None unless this server holds it."""
        hold = _hold_on(subscription)
        mine = hold.server == self._server
        if hold.until - self.clock() < (HOLD_SECONDS / 2 if mine else 0):
            with suppress(Unavailable):
                edit = partial(self._subscriptions.edit, subscription)
                return await self.hold(edit, self._free_at, self._mark, HOLD_SECONDS)
        return subscription if mine else None

    def _free_at(self, stored: Subscription) -> float:
        hold = _hold_on(stored)
        return 0 if hold.server == self._server else hold.until

    def _mark(self, stored: Subscription, until: float) -> Subscription:
        return replace(stored, state=msgspec.msgpack.encode(_Hold(self._server, until)))


class _PushLoop(LeaseLoop):
    def __init__(
        self,
        subscription: Subscription,
        subscriptions: Subscriptions,
        leases: Leases,
        push: Push,
        breaker: Breaker,
        stop: asyncio.Future[None],
    ) -> None:
        self._subscription, self._leases, self._push, self._stop = subscription, leases, push, stop
        self._timeout, self._breaker = _options(subscription).timeout, breaker
        self._subscriptions, self._holder = subscriptions, PUSH_HOLDER + subscription.account
        self.name = _name(subscription)

    @property
    def finished(self) -> bool:
        return self._stop.done()

    async def run(self) -> None:
        try:
            await super().run()
        finally:
            self._breaker.leave(self)

    async def next_job(self) -> Message | None:
        await self._breaker.admit(self, self._stop)
        if self.finished:
            return None
        seconds, wait = self._timeout + _LEASE_MARGIN, Wait(_WAIT_SECONDS, self._stop)
        request = LeaseRequest(account=self._holder, checker=self.name, seconds=seconds)
        leased = await self._leases.lease(self._subscription.key, request, wait)
        if leased and await self._unsubscribed():
            await self._leases.hand_back(HeldLease.of(leased[0], self._holder), None)
            await asyncio.wait([self._stop], timeout=_WAIT_SECONDS)
            return None
        return next(iter(leased), None)

    async def _unsubscribed(self) -> bool:
        """The loop is stopped a second or two after its subscription ends, which is too late."""
        own = self._subscription
        try:
            async with asyncio.timeout(_CATALOGUE_PATIENCE):
                stored = await self._subscriptions.get(own.key, own.id, Style.PUSH)
        except NotFound:
            return True
        except (Unavailable, TimeoutError):
            return False  # Queues on other pools go on working while the catalogue is down.
        return (stored.endpoint, stored.account) != (own.endpoint, own.account)

    async def grade(self, message: Message) -> Report:
        held = HeldLease.of(message, self._holder)
        try:
            report = await self._push(self._subscription, message, held, self._timeout)
        except (Undelivered, Invalid) as error:
            blame, text = self._breaker.failed(message.id, error), f"The grader failed. {error}"
            if isinstance(error, MaintenancePage) and not self._worked_since_last_try(message):
                return partial(self._leases.hand_back, held, None, text, delay=_STEP_ASIDE)
            if blame is Blame.GRADER:
                return partial(self._leases.hand_back, held, None, text)
            return partial(self._leases.hand_back, held, text, excusable=blame is Blame.UNKNOWN)
        except Unavailable as error:
            return partial(self._leases.hand_back, held, None, str(error))
        except asyncio.CancelledError:
            with suppress(Error):
                await self._leases.hand_back(held, None)
            raise
        self._breaker.succeeded()
        self._breaker.worked_at = message.claim.started_at if message.claim else 0.0
        return report

    def _worked_since_last_try(self, message: Message) -> bool:
        """Then the page may be the grader's one answer to a GET and to a job that breaks it."""
        return bool(message.attempts) and self._breaker.worked_at > message.attempts[-1].ended_at


def _name(subscription: Subscription) -> str:
    return f"push to {origin(subscription.endpoint)}"


def _options(subscription: Subscription) -> _Options:
    return msgspec.json.decode(subscription.options, type=_Options, strict=False)


def _hold_on(subscription: Subscription) -> _Hold:
    return msgspec.msgpack.decode(subscription.state, type=_Hold) if subscription.state else _Hold()
