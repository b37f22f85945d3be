"""The grading profile. A submission is a message and a lease is a claim."""

from checkerq.config import GradingSettings
from checkerq.core import Core
from checkerq.grading.estimates import WaitEstimator
from checkerq.grading.files import Files
from checkerq.grading.leases import Leases
from checkerq.grading.policy import Policies
from checkerq.grading.problem_types import ProblemType, ProblemTypes
from checkerq.grading.registry import CheckerRegistry
from checkerq.grading.regrading import Regrading
from checkerq.grading.submissions import Submissions

__all__ = ["Grading", "ProblemType"]


class Grading:
    """The grading services of one process."""

    def __init__(self, core: Core, settings: GradingSettings) -> None:
        types = ProblemTypes()
        self.policies = Policies(core.queues, settings)
        self.files = Files(core)
        self.registry = CheckerRegistry(core)
        self.estimator = WaitEstimator(core, self.registry)
        self.submissions = Submissions(core, self.policies, types, self.files, self.registry)
        self.leases = Leases(
            core, self.submissions, self.policies, types, self.files, self.registry
        )
        self.regrading = Regrading(core, self.submissions, self.files)
