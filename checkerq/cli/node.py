"""One server process: the only place where all the layers are wired together."""

import asyncio
from collections.abc import Awaitable
from typing import Any

from checkerq.auth.accounts import Accounts
from checkerq.auth.authenticator import Authenticator
from checkerq.clock import Clock
from checkerq.config import Config
from checkerq.core import Core, upkeep
from checkerq.delivery import Outbox
from checkerq.grading import Grading
from checkerq.grading.notices import Notices
from checkerq.storage import Store
from checkerq.transport import admin, checker, console, operations, xqueue, zaqar
from checkerq.transport.checker.subscriptions import render_notice
from checkerq.transport.recodex.reports import Reports
from checkerq.transport.server.app import create_app
from checkerq.transport.shared.gate import Gate
from checkerq.transport.xqueue.push import Pusher
from checkerq.transport.xqueue.work import Work


class Node:
    """An ASGI application."""

    def __init__(self, config: Config, clock: Clock) -> None:
        self.store = Store(
            config.store_uri, clock, lambda key: self.core.quotas.creating_queue(key)
        )
        self.core = Core(self.store, clock, config.quotas)
        self.accounts = Accounts(self.store.catalogue, clock)
        gate = Gate(config, Authenticator(config, self.accounts, clock), self.core.quotas)
        self.grading = Grading(self.core, config.grading)
        self.outbox = Outbox(self.core, config)
        self.reports = Reports(self.core, self.outbox.dispatcher, config)
        work = Work(self.core, self.grading, config)
        self.notices = Notices(self.core, self.outbox, config.delivery.timeout + 10, render_notice)
        self.pusher = Pusher(work, self.outbox, config.grading.max_result_bytes)
        self.protocols = [
            *zaqar.protocols(self.core, self.outbox, config),
            checker.protocol(self.core, self.outbox, self.grading, config),
            xqueue.protocol(work, self.outbox, self.accounts, gate),
            console.protocol(),
        ]
        if config.admin_mode:
            self.protocols.append(admin.protocol(self.core, self.accounts, config))
        self.protocols.append(operations.protocol(self.core, self.protocols))
        self.app = create_app(self.protocols, gate, lifespan=self)
        self._duties: list[asyncio.Task[None]] = []

    def __call__(self, scope: Any, receive: Any, send: Any) -> Awaitable[None]:
        return self.app(scope, receive, send)

    async def process_startup(self, *_: object) -> None:
        duties = {
            "Sweeping": self.store.sweep,
            "Tending pools": self.store.registry.refresh,
            "Looking for moves": self.store.mover.take_up,
            "Delivering": self.outbox.dispatcher.run_once,
            "Notifying": self.notices.run_once,
            "Pushing": self.pusher.run_once,
            "Expiring subscriptions": self.outbox.subscriptions.sweep,
            "Forgetting checkers": self.grading.registry.sweep,
        }
        self._duties = upkeep.start(duties)

    def drain(self) -> None:
        self.pusher.drain()
        self.core.long_polls.close()

    async def process_shutdown(self, *_: object) -> None:
        self.drain()
        for duty in self._duties:
            duty.cancel()
        await asyncio.gather(*self._duties, return_exceptions=True)
        await asyncio.gather(self.notices.close(), self.pusher.close())
        await self.outbox.close()
        await self.reports.close()
        await self.store.mover.close()
        await self.store.close()
