"""Generic queues, messages and claims: what every protocol is a view of."""

from checkerq.clock import Clock
from checkerq.core.claims import Claims
from checkerq.core.health import Health
from checkerq.core.messages import Messages
from checkerq.core.queues import Queues
from checkerq.core.waiting import Waiting
from checkerq.storage import Router


class Core:
    """The services of one process over one store."""

    def __init__(self, store: Router, clock: Clock) -> None:
        self.store, self.clock = store, clock
        self.waiting = Waiting(store)
        self.queues = Queues(store, clock)
        self.messages = Messages(store, self.waiting)
        self.claims = Claims(store, self.messages, self.waiting)
        self.health = Health(store, clock)
