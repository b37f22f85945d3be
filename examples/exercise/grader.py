"""Grades `median(numbers)`.

The answer runs in a sandbox of its own. Whatever goes wrong in there is a failed test, and
whatever goes wrong in here is the grader's fault and no grade at all.
"""

import sys
from pathlib import Path

from checkerq.worker import Job

TESTS = {
    "one number": ([7], 7),
    "odd length": ([1, 5, 9], 5),
    "unsorted": ([9, 1, 5], 5),
    "even length": ([1, 2, 3, 4], 2.5),
}
SECONDS_EACH = 1
# What the answer prints is kept apart from what it returns.
CALL = """
import sys
sys.path.insert(0, ".")
out, sys.stdout = sys.stdout, sys.stderr
from answer import median
print(float(median({numbers})), file=out)
"""


def grade(job: Job) -> dict[str, object]:
    Path("answer.py").write_bytes(job.answer)
    faults = []
    for name, (numbers, expected) in TESTS.items():
        fault = fault_in(job, numbers, expected)
        job.task(name, "FAILED" if fault else "COMPLETED")
        if fault:
            faults.append(f"median({numbers}) {fault}.")
    return {
        "correct": not faults,
        "score": 1 - len(faults) / len(TESTS),
        "msg": " ".join(faults) or "All tests pass.",
    }


def fault_in(job: Job, numbers: list[int], expected: float) -> str | None:
    command = [sys.executable, "-I", "-S", "-c", CALL.format(numbers=numbers)]
    run = job.run(command, time_limit=SECONDS_EACH, keep=False)
    if run.limit in ("cpu_time", "wall_time"):
        return "takes too long"
    if not run.ok:
        return "does not return a number"
    return None if run.stdout.strip() == b"%r" % float(expected) else f"should be {expected}"
