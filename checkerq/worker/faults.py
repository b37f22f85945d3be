"""The ways in which a job fails. What happens to it next depends on whose fault it was."""

TRY_AGAIN_STATUS = 75
"""A job's exit status for a temporary failure. It is EX_TEMPFAIL in sysexits.h."""
MACHINE_FAULT = "machine"
"""The reason that a Python job gives when a system call failed because of the machine."""
TOOLCHAIN_FAULT = "toolchain"
"""The reason that a Python job gives for `NoToolchain`."""


class Ungradable(Exception):
    """The grader or the submission is at fault, so a retry would not help. It ends as ERROR."""

    def __init__(self, reason: str, description: str, private: object = None) -> None:
        super().__init__(description)
        self.reason = reason
        self.private = private
        """The submission's private result."""


class RetryAsked(Exception):
    """The grader asked for another try, which uses up one of the submission's attempts."""


class WorkerFault(Exception):
    """This worker cannot do the job. It hands the job back, or refuses to start."""


class Interrupted(WorkerFault):
    """The trouble came after the job's code had started, so the job may have caused it."""


class NoToolchain(WorkerFault):
    """A language, or a module of the grader, does not work here. The job has caused nothing."""


class CannotRun(Exception):
    """The worker could not run a program. The job is handed back, even if this is caught."""


class Abandoned(Exception):
    """The worker is stopping, or the lease is lost."""
