"""Generic queues, messages and claims: what every protocol is a view of."""

from checkerq.clock import Clock
from checkerq.config.settings import Quota
from checkerq.core.claims import Claims
from checkerq.core.health import Health
from checkerq.core.messages import Messages
from checkerq.core.projects import Projects
from checkerq.core.queues import Queues
from checkerq.core.quotas import Quotas
from checkerq.core.rotation import Rotation
from checkerq.core.signing import Signer
from checkerq.core.waiting import Waiting
from checkerq.storage import Router

_DEFAULT_QUOTA = Quota()


class Core:
    """The services of one process over one store."""

    def __init__(self, store: Router, clock: Clock, quota: Quota = _DEFAULT_QUOTA) -> None:
        self.store, self.clock = store, clock
        self.quotas = Quotas(store, quota, clock)
        store.directory.creating = self.quotas.creating_queue
        self.waiting = Waiting(store, self.quotas)
        self.queues = Queues(store, clock)
        self.messages = Messages(store, self.waiting, self.quotas)
        self.claims = Claims(store, self.queues, self.messages, self.waiting)
        self.rotation = Rotation(store, self.queues, self.claims, self.waiting, clock)
        self.projects = Projects(store.catalogue, clock)
        self.signer = Signer(store.catalogue, clock)
        self.health = Health(store, clock)
