"""The ways in which a job fails. What happens to it next depends on whose fault it was."""

TRY_AGAIN_STATUS = 75
"""A job's exit status for a temporary failure. It is EX_TEMPFAIL in sysexits.h."""


class Ungradable(Exception):
    """The grader or the submission is at fault, so a retry would not help. It ends as ERROR."""

    def __init__(self, reason: str, description: str) -> None:
        super().__init__(description)
        self.reason = reason


class WorkerFault(Exception):
    """This worker is at fault. It hands the job back for a retry, or refuses to start."""
