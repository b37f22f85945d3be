"""Generic queues, messages and claims. Every protocol is built on these services."""

from checkerq import memory
from checkerq.clock import Clock
from checkerq.config import Config
from checkerq.core.audit import AuditTrail
from checkerq.core.claims import Claims
from checkerq.core.dead_letters import DeadLetters
from checkerq.core.file_writer import FileWriter
from checkerq.core.long_polls import LongPolls
from checkerq.core.messages import Dispatching, Messages
from checkerq.core.projects import Projects
from checkerq.core.queues import Queues
from checkerq.core.quotas import Quotas
from checkerq.core.round_robin import RoundRobin
from checkerq.core.signing import Signer
from checkerq.core.subscriptions import Subscriptions
from checkerq.core.tally import Tally
from checkerq.model import Retention
from checkerq.storage import Store


class Core:
    """The queue services of one process."""

    def __init__(self, store: Store, dispatcher: Dispatching, config: Config, clock: Clock) -> None:
        self.store, self.clock = store, clock
        self.memory = memory.Budget()
        self.projects = Projects(store.catalogue, clock)
        self.quotas = Quotas(store, config.quotas, clock)
        self.long_polls = LongPolls(store, self.quotas)
        self.subscriptions = Subscriptions(store.catalogue, self.quotas, config, clock)
        retention = Retention(config.grading.retention, config.grading.mark_retention)
        self.queues = Queues(store, self.subscriptions, clock, retention)
        self.messages = Messages(store, self.long_polls, self.quotas, dispatcher)
        self.dead_letters = DeadLetters(self.messages, dispatcher, config.grading.retention)
        self.claims = Claims(
            store, self.projects, self.queues, self.messages, self.dead_letters, self.long_polls
        )
        self.round_robin = RoundRobin(store, self.queues, self.claims, self.long_polls, clock)
        self.signer = Signer(store.catalogue, clock)
        self.audit = AuditTrail(store.catalogue, config.audit_retention, clock)
        self.tally = Tally(store, self.projects, clock)
        self.file_writer = FileWriter(clock)
