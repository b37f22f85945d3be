"""One server process. This is the only place where the layers are wired together."""

import asyncio
import socket
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from checkerq.auth.accounts import Accounts
from checkerq.auth.authenticator import Authenticator
from checkerq.auth.removal import AccountRemoval
from checkerq.cli.imports import import_everything
from checkerq.clock import Clock
from checkerq.config import Config
from checkerq.core import Core
from checkerq.core.dead_letters import FORWARD
from checkerq.core.moves import MoveRunner
from checkerq.core.service import Service
from checkerq.core.timekeeping import AgreedClock, Timekeeper
from checkerq.core.upgrade import Upgrade
from checkerq.core.uploads import Spool, spool_folder
from checkerq.delivery import Outbox
from checkerq.delivery.dispatcher import Dispatcher, Sender
from checkerq.delivery.notifications import NOTIFICATION
from checkerq.delivery.recodex import PLACE, Reports
from checkerq.grading import Grading, upgrading
from checkerq.grading.callbacks import Callbacks
from checkerq.grading.notifier import Notifier
from checkerq.grading.push import Pusher
from checkerq.model import Delivery, Message, QueueKey
from checkerq.storage import Store
from checkerq.tenancy import Tenancy
from checkerq.transport import admin, checker, console, operations, xqueue, zaqar
from checkerq.transport.server.app import create_app
from checkerq.transport.shared.auditing import audited
from checkerq.transport.shared.gate import Gate
from checkerq.transport.xqueue.jobs import Jobs


class Node:
    """An ASGI application. Given sockets for ReCodEx's clients and workers, it is the gateway."""

    def __init__(
        self,
        config: Config,
        machine_clock: Clock,
        recodex: tuple[socket.socket, socket.socket] | None = None,
    ) -> None:
        def serves(place: str) -> bool:
            # The gateway leaves users' callbacks to the servers, whose settings guard them.
            return bool(config.recodex.api_url) if place == PLACE else recodex is None

        Spool.folder = spool_folder(config)
        import_everything()
        # Times that are compared with another system's come from the machine's clock instead.
        self.clock = clock = AgreedClock(machine_clock)
        self.store = store = Store(config.store_uri, clock, self._creating_queue)
        dispatcher = Dispatcher(store, config.delivery, clock, self._send, serves)
        self.core = core = Core(store, dispatcher, config, clock)
        self.outbox = outbox = Outbox(core, dispatcher, config, machine_clock)
        self.grading = grading = Grading(core, config)
        self.reports = Reports(core, config)
        self.senders: dict[str, Sender] = {
            NOTIFICATION: outbox.notifications.send,
            FORWARD: outbox.forwarding.send,
            **Callbacks(core, outbox, grading.documents, config.limits.max_message_ttl).senders,
            **self.reports.senders,
        }
        upkeep = {
            "Sweeping": store.sweep,
            "Refreshing pools": store.registry.refresh,
            "Expiring subscriptions": core.subscriptions.sweep,
        }
        self.timekeeper = Timekeeper(store, clock)
        # These run until the last request has been answered.
        self._background = [Service(clock, upkeep), dispatcher, grading.registry, self.timekeeper]
        self._background += [core.tally]
        # These take on new work, so they are drained as soon as the process is told to stop.
        self._foreground: list[Service] = []
        self.app = self._gateway(config, *recodex) if recodex else self._server(config)

    def _server(self, config: Config) -> Any:
        core, outbox, grading = self.core, self.outbox, self.grading
        self.moves = MoveRunner(self.store, core.clock)
        prepare = partial(upgrading.prepare, core.messages, config.grading.mark_retention)
        self.upgrade = Upgrade(self.store, core.clock, prepare)
        self.notifier = Notifier(core, outbox.webhooks, config.delivery.timeout)
        self.pusher = Pusher(
            core,
            grading.leases,
            grading.registry,
            outbox.http,
            Jobs(core, grading, outbox.http, config).push,
        )
        self._background += [self.moves, self.notifier, self.upgrade]
        self._foreground += [self.pusher]
        self.accounts = Accounts(self.store.catalogue, core.clock)
        self.removal = AccountRemoval(self.store, self.accounts, core.subscriptions, core.clock)
        self._background += [Service(core.clock, {"Removing accounts": self.removal.sweep})]
        self.tenancy = tenancy = Tenancy(core, grading, self.accounts, self.removal, config)
        self._background += [core.audit, grading.erasures, tenancy.suspension, tenancy.removals]
        gate = Gate(config, Authenticator(config, self.accounts, self.clock.machine), core)
        self.protocols = [
            *zaqar.protocols(core, outbox, self.accounts, config),
            checker.protocol(core, outbox, grading, config),
            xqueue.protocol(core, outbox, grading, self.accounts, gate),
            console.protocol(),
        ]
        if config.admin_mode:
            self.protocols.append(
                admin.protocol(core, self.accounts, self.removal, tenancy, config)
            )
        self.protocols = [audited(one, core.audit, gate.proxies) for one in self.protocols]
        self.protocols.append(operations.protocol(core, tenancy.attention, self.protocols))
        return create_app(self.protocols, gate, core.memory, lifespan=self)

    def _gateway(
        self, config: Config, for_clients: socket.socket, for_workers: socket.socket
    ) -> Any:
        # Imported here, because a server must work without pyzmq.
        from checkerq.transport.recodex import clients, jobs, router, web, workers

        settings = config.recodex
        key, base_url = QueueKey(settings.project, settings.queue), config.public_url.rstrip("/")
        queue = jobs.Jobs(self.core, self.grading, self.reports, key, base_url)
        fleet = workers.Workers(router.Router(for_workers, "worker"), queue, settings)
        self._foreground += [
            fleet,
            clients.Clients(router.Router(for_clients, "client"), queue, fleet),
        ]
        return web.create_app(queue, config, lifespan=self)

    def __call__(self, scope: Any, receive: Any, send: Any) -> Awaitable[None]:
        handled: Awaitable[None] = self.app(scope, receive, send)
        return handled

    async def process_startup(self, *_: object) -> None:
        await self.timekeeper.join_servers()
        for service in self._background + self._foreground:
            service.start()

    def drain(self) -> None:
        for service in self._foreground:
            service.drain()
        self.core.long_polls.close()

    async def process_shutdown(self, *_: object) -> None:
        self.drain()
        for services in (self._foreground, self._background):
            await asyncio.gather(*(service.close() for service in services))
        await self.outbox.trusts.close()
        await self.outbox.http.close()
        await self.reports.close()
        await self.store.close()

    # These two are passed down to layers that must be built before what they call.

    @asynccontextmanager
    async def _creating_queue(self, key: QueueKey) -> AsyncIterator[None]:
        if (project := await self.core.projects.get(key.project)).removing:
            raise project.refusal(key.project)
        async with self.core.quotas.creating_queue(key):
            yield

    def _send(self, message: Message, delivery: Delivery) -> Awaitable[None]:
        return self.senders[delivery.kind](message, delivery)
