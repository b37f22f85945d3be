"""Outgoing requests: callbacks, notifications, and the guard that limits where they may go."""

from checkerq.clock import Clock
from checkerq.config import Config
from checkerq.core import Core
from checkerq.delivery.dispatcher import Dispatcher
from checkerq.delivery.forwarding import Forwarding
from checkerq.delivery.guard import Guard
from checkerq.delivery.http import Http
from checkerq.delivery.notifications import Notifications
from checkerq.delivery.trusts import Trusts
from checkerq.delivery.webhooks import Webhooks


class Outbox:
    """The delivery services of one process."""

    def __init__(
        self, core: Core, dispatcher: Dispatcher, config: Config, machine_clock: Clock
    ) -> None:
        self.dispatcher = dispatcher
        self.guard = Guard(config.delivery.allow, allow_loopback=not config.auth)
        self.http = Http(self.guard, config.delivery)
        self.webhooks = Webhooks(core, self.http, machine_clock)
        self.trusts = Trusts(config, machine_clock)
        core.subscriptions.on_grant_unused = self.trusts.delete
        self.notifications = Notifications(core, self.webhooks, self.trusts, config)
        self.forwarding = Forwarding(core, self.notifications, config)
