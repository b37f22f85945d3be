"""The one shape of result that every ready-made grader gives."""

import html
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import wraps
from typing import Any

from checkerq.worker.job import Job
from checkerq.worker.ready.settings import Settings
from checkerq.worker.runs.records import Run

ACCEPTED, WRONG_ANSWER, COMPILE_ERROR = "accepted", "wrong_answer", "compile_error"
TIME_LIMIT, MEMORY_LIMIT = "time_limit_exceeded", "memory_limit_exceeded"
OUTPUT_LIMIT, RUN_TIME_ERROR = "output_limit_exceeded", "run_time_error"
SKIPPED = "skipped"
"""Only a test has this verdict."""

_MAX_TEXT, _MAX_NAME, _MAX_EXPLAINED = 4000, 200, 5
_TEXT_BUDGET = 200_000
"""For the outputs of all the tests together, so that a result stays within the server's limit."""
_UNPRINTABLE = re.compile(
    r"\x1b\[[0-9;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]"
)
_HEADINGS = {
    ACCEPTED: "Accepted",
    WRONG_ANSWER: "Wrong answer",
    COMPILE_ERROR: "The answer could not be built",
    TIME_LIMIT: "Time limit exceeded",
    MEMORY_LIMIT: "Memory limit exceeded",
    OUTPUT_LIMIT: "Output limit exceeded",
    RUN_TIME_ERROR: "Run-time error",
}
_LIMITS = {
    "cpu_time": (TIME_LIMIT, "The program used too much time."),
    "wall_time": (TIME_LIMIT, "The program waited for too long. Is it waiting for more input?"),
    "memory": (MEMORY_LIMIT, "The program used too much memory."),
    "output": (OUTPUT_LIMIT, "The program printed too much."),
    "disk": (OUTPUT_LIMIT, "The program wrote too much to files."),
    "processes": (RUN_TIME_ERROR, "The program started too many processes or threads."),
}
# A request for far more memory than the limit is refused at once, so no use is ever measured.
_OUT_OF_MEMORY = re.compile(
    rb"\bMemoryError\b|std::bad_alloc|OutOfMemoryError|out of memory|memory allocation of \d+"
)
_SIGNALS = {6: "it aborted", 8: "arithmetic error", 11: "segmentation fault"}


class Mistake(Exception):
    """The learner's mistake keeps any test from running. It is a grade of 0, with this text."""

    def __init__(self, text: str, verdict: str = COMPILE_ERROR) -> None:
        super().__init__(text)
        self.verdict = verdict


@dataclass(frozen=True)
class TestResult:
    __test__ = False

    name: str
    verdict: str
    output: str = ""
    hidden: bool = False
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        return self.verdict == ACCEPTED


class Report:
    def __init__(self, job: Job) -> None:
        self._job = job
        self.tests: list[TestResult] = []
        self.notes: list[str] = []
        """Plain text for the learner."""
        self.private: dict[str, Any] = {}
        self.max_score: float | None = None
        """Set it as early as it is known, so that a Mistake is marked out of the same total."""
        self._hidden = 0

    def add(self, test: TestResult) -> None:
        self.tests.append(test)
        self._hidden += test.hidden
        name = f"hidden test {self._hidden}" if test.hidden else clip(test.name, _MAX_NAME)
        skipped = test.verdict == SKIPPED
        self._job.task(name, "COMPLETED" if test.passed else "SKIPPED" if skipped else "FAILED")

    def first_failure(self) -> str:
        failed = (test.verdict for test in self.tests if test.verdict not in (ACCEPTED, SKIPPED))
        return next(failed, ACCEPTED)

    def one_point_each(self) -> dict[str, Any]:
        self.max_score = len(self.tests)
        return self.result(self.first_failure(), sum(test.passed for test in self.tests))

    def result(self, verdict: str, score: float, markup: str = "") -> dict[str, Any]:
        most = self.max_score
        correct = verdict == ACCEPTED and (most is None or round(score - most, 6) >= 0)
        if self._job.type == "coderesponse" and most:
            # An LMS takes the score as a share of the problem's own weight.
            score, most = score / most, 1
        budget = _TEXT_BUDGET // max(1, sum(bool(test.output) for test in self.tests))
        shown, hidden = (
            [_entry(test, min(budget, _MAX_TEXT)) for test in self.tests if test.hidden is secret]
            for secret in (False, True)
        )
        if private := self.private | ({"tests": hidden} if hidden else {}):
            self._job.set_private(private)
        return {
            "verdict": verdict,
            "score": _tidy(score),
            **({} if most is None else {"max_score": _tidy(most)}),
            "correct": correct,
            "msg": markup or self._message(verdict, correct),
            "tests": shown,
        }

    def _message(self, verdict: str, correct: bool) -> str:
        heading = "Partly accepted" if verdict == ACCEPTED and not correct else _HEADINGS[verdict]
        passed = sum(test.passed for test in self.tests)
        count = f" Tests passed: {passed} of {len(self.tests)}." if self.tests else ""
        parts = [f"<p>{heading}.{count}</p>", *map(_block, self.notes)]
        failed = [test for test in self.tests if test.verdict not in (ACCEPTED, SKIPPED)]
        shown = [test for test in failed if not test.hidden]
        for test in shown[:_MAX_EXPLAINED]:
            name = html.escape(clip(test.name, _MAX_NAME))
            parts.append(f"<p>{name}: {_HEADINGS[test.verdict].lower()}</p>{_block(test.output)}")
        if (more := len(shown) - _MAX_EXPLAINED) > 0:
            parts.append(f"<p>Other tests failed: {more}.</p>")
        if hidden := len(failed) - len(shown):
            parts.append(f"<p>Hidden tests failed: {hidden}.</p>")
        return f"<div>{''.join(parts)}</div>"


Grade = Callable[[Job, Settings, Report], dict[str, Any]]


def grader(grade: Grade) -> Callable[[Job, str], dict[str, Any]]:
    @wraps(grade)
    def entry(job: Job, settings: str) -> dict[str, Any]:
        report = Report(job)
        try:
            return grade(job, Settings.parse(settings), report)
        except Mistake as mistake:
            report.notes.append(str(mistake))
            return report.result(mistake.verdict, 0)

    return entry


def failure_of(run: Run) -> tuple[str, str] | None:
    """The verdict and its reason, unless the program ended well."""
    if run.limit:
        return _LIMITS[run.limit]
    if run.status == 0:
        return None
    if _OUT_OF_MEMORY.search(run.stderr[-_MAX_TEXT:]):
        return _LIMITS["memory"]
    if cause := _SIGNALS.get(run.status - 128):
        return RUN_TIME_ERROR, f"The program crashed: {cause}."
    return RUN_TIME_ERROR, f"The program exited with status {run.status}."


def is_hidden(names: Sequence[str]) -> bool:
    """Whether `hidden` or `secret` is a word in the name of a test's file, folder or class."""
    pattern = r"(?<![A-Za-z])(hidden|secret)(?![a-z])|(Hidden|Secret)(?![a-z])"
    return any(re.search(pattern, name) for name in names)


def clip(text: str | bytes, most: int = _MAX_TEXT) -> str:
    """Keep the start and the end, as text that JSON, XML and a terminal all accept."""
    if len(text) > most:
        half = most // 2
        return f"{clip(text[:half], half)} [...] {clip(text[len(text) - half :], half)}"
    return _UNPRINTABLE.sub("", text.decode(errors="replace") if isinstance(text, bytes) else text)


def _entry(test: TestResult, most: int) -> dict[str, Any]:
    return {
        "name": clip(test.name, _MAX_NAME),
        "status": "passed" if test.passed else "failed",
        "verdict": test.verdict,
        **({"output": clip(test.output, most)} if test.output else {}),
        **test.details,
    }


def _block(text: str) -> str:
    return f"<pre>{html.escape(clip(text).strip(), quote=False)}</pre>" if text.strip() else ""


def _tidy(number: float) -> float:
    number = round(number, 9)
    return int(number) if number == int(number) and abs(number) < 1e15 else number
