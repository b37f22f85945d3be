"""Trouble is free, but no submission goes from worker to worker for ever."""

import pytest
from msgspec.structs import replace

from checkerq.client import Attempt, Submission
from checkerq.storage.lifecycle import MAX_ATTEMPTS_KEPT
from checkerq.worker import hand_backs
from checkerq.worker.faults import Interrupted, WorkerFault

NEW = Submission(id="s", url="", queue="q", type="job", state="LEASED", enqueued=0)


def free_hand_backs(fault, submission=NEW, **facts):
    """Those before the first that counts, up to 100."""
    free = []
    while len(free) < 100 and not (one := hand_backs.after(fault, submission, **facts)).counts:
        free.append(one)
        submission = with_note(submission, one.text)
    return free


def with_note(submission, note):
    attempt = Attempt(checker="c", started=0, ended=0, ending="released", error=note)
    return replace(submission, attempts=(*submission.attempts, attempt)[-MAX_ATTEMPTS_KEPT:])


@pytest.mark.parametrize(
    ("kind", "healthy", "others_fail", "free"),
    [
        (WorkerFault, False, False, 100),
        (WorkerFault, True, False, 15),
        (Interrupted, True, False, 2),
        (Interrupted, False, False, 2),
        (Interrupted, True, True, 15),
        (Interrupted, False, True, 15),
    ],
)
def test_only_an_unhealthy_workers_hand_backs_have_no_end(kind, healthy, others_fail, free):
    assert len(free_hand_backs(kind("x"), healthy=healthy, others_fail=others_fail)) == free


def test_a_submission_that_no_worker_can_start_is_given_minutes():
    holds = [one.hold for one in free_hand_backs(WorkerFault("x"), healthy=True, others_fail=False)]
    assert holds[:3] == [0, 0.25, 0.5]
    assert 7 * 60 < sum(holds) < 8 * 60


def test_deploys_and_unhealthy_workers_do_not_make_a_submission_a_suspect():
    submission = NEW
    for note in [hand_backs.STOPPING.text, hand_backs.unhealthy("x").text] * 10:
        submission = with_note(submission, note)
    assert len(free_hand_backs(Interrupted("x"), submission, healthy=True, others_fail=False)) == 2
