"""Whose fault it is decides what becomes of a job."""

TRY_AGAIN_STATUS = 75
"""A job's exit status for trouble that may pass: EX_TEMPFAIL in sysexits.h."""


class Ungradable(Exception):
    """The grader or the submission is at fault, and would be again. It ends as ERROR."""

    def __init__(self, reason: str, description: str) -> None:
        super().__init__(description)
        self.reason = reason


class Trouble(Exception):
    """This worker is at fault. A job is handed back to be retried; at the start, it refuses."""
