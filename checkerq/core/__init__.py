"""Generic queues, messages and claims: what every protocol is a view of."""

from checkerq.clock import Clock
from checkerq.config.settings import Quota
from checkerq.core.claims import Claims
from checkerq.core.long_polls import LongPolls
from checkerq.core.messages import Messages
from checkerq.core.projects import Projects
from checkerq.core.queues import Queues
from checkerq.core.quotas import Quotas
from checkerq.core.round_robin import RoundRobin
from checkerq.core.signing import Signer
from checkerq.storage import Store

_DEFAULT_QUOTA = Quota()


class Core:
    """The services of one process over one store."""

    def __init__(self, store: Store, clock: Clock, quota: Quota = _DEFAULT_QUOTA) -> None:
        self.store, self.clock = store, clock
        self.quotas = Quotas(store, quota, clock)
        self.long_polls = LongPolls(store, self.quotas)
        self.queues = Queues(store, clock)
        self.messages = Messages(store, self.long_polls, self.quotas)
        self.claims = Claims(store, self.queues, self.messages, self.long_polls)
        self.round_robin = RoundRobin(store, self.queues, self.claims, self.long_polls, clock)
        self.projects = Projects(store.catalogue, clock)
        self.signer = Signer(store.catalogue, clock)
