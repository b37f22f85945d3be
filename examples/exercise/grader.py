"""Grades `median(numbers)`.

The answer runs in a process of its own. Whatever goes wrong in there is a failed test, and
whatever goes wrong in here is the grader's fault and no grade at all.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from checkerq.worker import Job

TESTS = {
    "one number": ([7], 7),
    "odd length": ([1, 5, 9], 5),
    "unsorted": ([9, 1, 5], 5),
    "even length": ([1, 2, 3, 4], 2.5),
}
SECONDS_EACH = 3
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
        fault = fault_in(numbers, expected)
        job.task(name, "FAILED" if fault else "COMPLETED")
        if fault:
            faults.append(f"median({numbers}) {fault}.")
    return {
        "correct": not faults,
        "score": 1 - len(faults) / len(TESTS),
        "msg": " ".join(faults) or "All tests pass.",
    }


def fault_in(numbers: list[int], expected: float) -> str | None:
    command = [sys.executable, "-I", "-S", "-c", CALL.format(numbers=numbers)]
    # A file, so that a flood of output cannot use up the grader's memory.
    with tempfile.TemporaryFile() as out:
        try:
            ran = subprocess.run(
                command, stdout=out, stderr=subprocess.DEVNULL, timeout=SECONDS_EACH
            )
        except subprocess.TimeoutExpired:
            return "takes too long"
        out.seek(0)
        if ran.returncode != 0:
            return "does not return a number"
        return None if out.read(100).strip() == b"%r" % float(expected) else f"should be {expected}"
