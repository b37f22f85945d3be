"""The grading profile. A submission is a message and a lease is a claim."""

from checkerq.config import Config
from checkerq.core import Core
from checkerq.grading.checker_list import CheckerList
from checkerq.grading.documents import Documents
from checkerq.grading.erasure import Erasures
from checkerq.grading.estimates import WaitEstimator
from checkerq.grading.files import Files
from checkerq.grading.leases import Leases
from checkerq.grading.links import Links
from checkerq.grading.marks import Marks
from checkerq.grading.policy import Policies
from checkerq.grading.problem_types import ProblemType, ProblemTypes
from checkerq.grading.registry import CheckerRegistry
from checkerq.grading.regrading import Regrading
from checkerq.grading.submissions import Submissions

__all__ = ["Grading", "ProblemType"]


class Grading:
    """The grading services of one process."""

    def __init__(self, core: Core, config: Config) -> None:
        types, settings = ProblemTypes(), config.grading
        self.policies = Policies(core.queues, settings)
        self.files = Files(core)
        self.links = Links(core, settings.link_seconds)
        self.documents = Documents(
            core.messages, self.files, self.links, settings.max_submission_bytes
        )
        self.registry = CheckerRegistry(core)
        self.checker_list = CheckerList(core, self.registry)
        self.estimator = WaitEstimator(core, self.registry)
        self.submissions = Submissions(core, self.policies, types, self.files, self.registry)
        self.leases = Leases(
            core, self.submissions, self.policies, types, self.files, self.registry
        )
        self.regrading = Regrading(core, self.submissions, self.files)
        self.marks = Marks(core)
        self.erasures = Erasures(core)
