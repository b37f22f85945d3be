"""The XQueue protocol, as Open edX's LMS and xqueue-watcher speak it."""

from checkerq.auth.accounts import Accounts
from checkerq.auth.principal import DEFAULT_PROJECT
from checkerq.delivery import Outbox
from checkerq.transport.shared.gate import Gate
from checkerq.transport.shared.refusals import STATUSES
from checkerq.transport.shared.routes import Protocol
from checkerq.transport.xqueue import envelope
from checkerq.transport.xqueue.graders import Graders
from checkerq.transport.xqueue.lms import Lms
from checkerq.transport.xqueue.sessions import Sessions
from checkerq.transport.xqueue.work import Work


def protocol(work: Work, outbox: Outbox, accounts: Accounts, gate: Gate) -> Protocol:
    sessions, config = Sessions(work.core, accounts, gate), gate.config
    resources = (sessions, Lms(outbox, work.grading, config), Graders(work, config))
    return Protocol(
        envelope.PREFIX,
        [route for resource in resources for route in resource.routes()],
        STATUSES,
        DEFAULT_PROJECT,
        session=sessions.principal,
        refuse=envelope.Refusals(config).refuse,
    )
