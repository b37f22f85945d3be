"""The XQueue protocol, as Open edX's LMS and xqueue-watcher speak it."""

from functools import partial

from checkerq.auth.accounts import Accounts
from checkerq.auth.principal import DEFAULT_PROJECT
from checkerq.core import Core
from checkerq.delivery import Outbox
from checkerq.grading import Grading
from checkerq.transport.shared.gate import Gate
from checkerq.transport.shared.refusals import STATUSES
from checkerq.transport.shared.routes import Protocol
from checkerq.transport.xqueue import envelope
from checkerq.transport.xqueue.description import describe
from checkerq.transport.xqueue.graders import Graders
from checkerq.transport.xqueue.jobs import Jobs
from checkerq.transport.xqueue.lms import Lms
from checkerq.transport.xqueue.sessions import Sessions


def protocol(
    core: Core, outbox: Outbox, grading: Grading, accounts: Accounts, gate: Gate
) -> Protocol:
    sessions, config = Sessions(core, accounts, gate), gate.config
    graders = Graders(Jobs(core, grading, outbox.http, config), grading, config, core.clock)
    resources = (sessions, Lms(core.quotas, outbox, grading, config), graders)
    return Protocol(
        envelope.PREFIX,
        [route for resource in resources for route in resource.routes()],
        STATUSES,
        DEFAULT_PROJECT,
        describe=describe,
        session=sessions.principal,
        refuse=partial(envelope.refuse, config.read_timeout),
    )
