"""The grading profile. A submission is a message and a lease is a claim."""

from checkerq.config import Grading
from checkerq.core import Core
from checkerq.grading.files import Files
from checkerq.grading.leases import Leases
from checkerq.grading.outlook import Outlooks
from checkerq.grading.policy import Policies
from checkerq.grading.problem_types import ProblemType, ProblemTypes
from checkerq.grading.regrading import Regrading
from checkerq.grading.roster import Roster
from checkerq.grading.submissions import Submissions

__all__ = ["Grader", "ProblemType"]


class Grader:
    """The grading services of one process."""

    def __init__(self, core: Core, settings: Grading) -> None:
        types = ProblemTypes()
        self.policies = Policies(core.queues, settings)
        self.files = Files(core)
        self.roster = Roster(core)
        self.outlooks = Outlooks(core, self.roster)
        self.submissions = Submissions(core, self.policies, types, self.files, self.roster)
        self.leases = Leases(core, self.submissions, self.policies, types, self.files, self.roster)
        self.regrading = Regrading(core, self.submissions, self.files)
