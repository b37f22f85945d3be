"""Everything that calls out: callbacks, notifications, and the guard on where they may go."""

from checkerq.config import Config
from checkerq.core import Core
from checkerq.delivery.copies import Copies
from checkerq.delivery.courier import Courier
from checkerq.delivery.forwarding import Forwarding
from checkerq.delivery.guard import Guard
from checkerq.delivery.http import Http
from checkerq.delivery.subscriptions import Subscriptions
from checkerq.delivery.webhooks import Webhooks


class Outbox:
    """The delivery services of one process."""

    def __init__(self, core: Core, config: Config) -> None:
        self.guard = Guard(config.delivery.allow, allow_loopback=not config.auth)
        self.http = Http(self.guard, config.delivery)
        self.webhooks = Webhooks(core, self.http)
        self.courier = Courier(core, config.delivery)
        self.subscriptions = Subscriptions(core)
        self.copies = Copies(core, self.courier, self.subscriptions, self.webhooks, config)
        self.forwarding = Forwarding(core, self.courier, self.copies, config)

    async def close(self) -> None:
        await self.courier.close()
        await self.http.close()
