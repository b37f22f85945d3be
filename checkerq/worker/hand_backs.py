"""Decides what a hand-back costs, from the notes that earlier ones left on the submission.

A worker's own trouble costs nothing. But a job can cause trouble, and some submissions can be
started by no worker, so trouble that follows one submission around is counted in the end.
"""

from dataclasses import dataclass

from checkerq import backoff
from checkerq.client import Submission
from checkerq.worker.faults import Interrupted, WorkerFault

FREE_INTERRUPTIONS = 2
FREE_IN_ALL = 15
"""This must be less than the number of attempts that the server remembers."""

_FIRST_HOLD, _LONGEST_HOLD = 0.25, 60.0
_UNHEALTHY, _NOT_STARTED, _INTERRUPTED = "Unhealthy worker: ", "Not started: ", "Interrupted: "
_MAX_CAUSE = 500


@dataclass(frozen=True)
class HandBack:
    text: str
    counts: bool = False
    """Whether it uses up one of the submission's attempts."""
    hold: float = 0
    """Seconds to keep the lease first. Otherwise it would block the submissions behind it."""


STOPPING = HandBack("The worker is stopping.")


def unhealthy(cause: str) -> HandBack:
    return HandBack(_UNHEALTHY + cause[:_MAX_CAUSE])


def is_suspect(submission: Submission) -> bool:
    """Whether it may be what breaks workers. A worker then tests itself before the job, too."""
    return _earlier(submission, _INTERRUPTED) >= FREE_INTERRUPTIONS


def after(
    fault: WorkerFault, submission: Submission, *, healthy: bool, others_fail: bool
) -> HandBack:
    """`healthy` is the self-test's result. `others_fail` is whether other jobs fail here too."""
    interrupted = isinstance(fault, Interrupted)
    if not (interrupted or healthy):
        return unhealthy(str(fault))
    text = (_INTERRUPTED if interrupted else _NOT_STARTED) + str(fault)[:_MAX_CAUSE]
    earlier = _earlier(submission, _INTERRUPTED, _NOT_STARTED)
    if earlier >= FREE_IN_ALL or (interrupted and is_suspect(submission) and not others_fail):
        return HandBack(text, counts=True)
    if not (earlier and healthy):
        return HandBack(text)
    return HandBack(text, hold=backoff.pause(earlier, _FIRST_HOLD, _LONGEST_HOLD, jitter=False))


def _earlier(submission: Submission, *kinds: str) -> int:
    notes = [attempt.error for attempt in submission.attempts if attempt.ending == "released"]
    # An older server keeps no notes. All its hand-backs are counted, so that there is still an end.
    return sum(not note or note.startswith(kinds) for note in notes)
