"""The ReCodEx gateway's one process, wired together."""

import asyncio
import socket
from collections.abc import Awaitable
from contextlib import suppress
from typing import Any

# Left to the first report, this import would hold up an `ack` for longer than the API waits.
import aiohttp  # noqa: F401

from checkerq.clock import Clock
from checkerq.config import Config
from checkerq.core import Core, upkeep
from checkerq.delivery.dispatcher import Dispatcher
from checkerq.errors import Error
from checkerq.grading import Grading
from checkerq.model import QueueKey
from checkerq.storage import Store
from checkerq.transport.recodex.clients import Clients
from checkerq.transport.recodex.jobs import Jobs
from checkerq.transport.recodex.reports import PLACE, Reports
from checkerq.transport.recodex.router import Router
from checkerq.transport.recodex.web import create_app
from checkerq.transport.recodex.workers import Workers


class Gateway:
    """An ASGI application that also serves the two ZeroMQ sockets."""

    def __init__(
        self, config: Config, clock: Clock, clients: socket.socket, workers: socket.socket
    ) -> None:
        settings = config.recodex
        self._store = Store(config.store_uri, clock)
        self._core = Core(self._store, clock, config.quotas)
        self._grading = Grading(self._core, config.grading)
        self._dispatcher = Dispatcher(self._core, config.delivery)
        # Users' callbacks are left to the servers, whose settings say where those may go.
        self._dispatcher.serves = lambda place: place == PLACE
        self._reports = Reports(self._core, self._dispatcher, config)
        key, base_url = QueueKey(settings.project, settings.queue), config.public_url.rstrip("/")
        jobs = Jobs(self._core, self._grading, self._reports, key, base_url)
        self._front, self._back = Router(clients, "client"), Router(workers, "worker")
        self._workers = Workers(self._back, jobs, settings)
        self._clients = Clients(self._front, jobs, self._workers)
        self._app = create_app(jobs, config, lifespan=self)
        self._duties: list[asyncio.Task[None]] = []

    def __call__(self, scope: Any, receive: Any, send: Any) -> Awaitable[None]:
        return self._app(scope, receive, send)

    async def process_startup(self, *_: object) -> None:
        duties = {
            "Sweeping": self._store.sweep,
            "Tending pools": self._store.registry.refresh,
            "Reporting": self._dispatcher.run_once,
            "Storing the freeze": self._clients.freezer.save,
            "Forgetting checkers": self._grading.registry.sweep,
        }
        running = [
            self._front.serve(self._clients.handle),
            self._back.serve(self._workers.handle),
            self._workers.watch(),
        ]
        self._duties = [*map(asyncio.create_task, running), *upkeep.start(duties)]

    def drain(self) -> None:
        for duty in self._duties:
            duty.cancel()
        self._workers.drain()
        self._core.long_polls.close()

    async def process_shutdown(self, *_: object) -> None:
        self.drain()
        await asyncio.gather(*self._duties, return_exceptions=True)
        await asyncio.gather(self._clients.close(), self._workers.close())
        with suppress(Error):
            await self._clients.freezer.save()
        self._front.close()
        self._back.close()
        await self._dispatcher.close()
        await self._reports.close()
        await self._store.close()
