"""edX's Checker API."""

from checkerq.auth.principal import DEFAULT_PROJECT
from checkerq.config import Config
from checkerq.core import Core
from checkerq.delivery import Outbox
from checkerq.grading import Grading
from checkerq.grading.links import PREFIX
from checkerq.transport.checker import paths
from checkerq.transport.checker.api import Api
from checkerq.transport.checker.checkers import Checkers
from checkerq.transport.checker.deliveries import Deliveries
from checkerq.transport.checker.description import describe
from checkerq.transport.checker.erasures import Erasures
from checkerq.transport.checker.files import Files
from checkerq.transport.checker.history import History
from checkerq.transport.checker.leases import Leases
from checkerq.transport.checker.marks import Marks
from checkerq.transport.checker.progress import Progress
from checkerq.transport.checker.project import Project
from checkerq.transport.checker.queues import Queues
from checkerq.transport.checker.submissions import Submissions
from checkerq.transport.checker.subscriptions import Subscriptions
from checkerq.transport.shared.home import with_home
from checkerq.transport.shared.jsonapi import MEDIA_TYPES
from checkerq.transport.shared.refusals import STATUSES
from checkerq.transport.shared.routes import Protocol


def protocol(core: Core, outbox: Outbox, grading: Grading, config: Config) -> Protocol:
    api = Api(core, outbox, grading, config)
    queues = Queues(api)
    resources = (
        queues,
        Marks(api, queues),
        Submissions(api),
        Leases(api),
        Files(api),
        Subscriptions(api),
        Deliveries(api),
        Project(api),
        Erasures(api),
        History(api),
        Checkers(api),
        Progress(api),
    )
    routes = [route for resource in resources for route in resource.routes()]
    routes = with_home(PREFIX, routes, MEDIA_TYPES)
    return Protocol(
        PREFIX,
        routes,
        STATUSES,
        DEFAULT_PROJECT,
        paths.normalise,
        knows_owners=True,
        describe=describe,
    )
