"""`--pytest`: a pytest suite, with one point for each test."""

import json
import os
import re
import select
import signal
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import msgspec

from checkerq.worker.faults import Ungradable, WorkerFault
from checkerq.worker.job import Job
from checkerq.worker.ready import answers, edits, report, signs
from checkerq.worker.ready.pytest_layout import SETTINGS_FILES, Suite
from checkerq.worker.ready.report import Mistake, Report, TestResult, clip, failure_of, grader
from checkerq.worker.ready.settings import Settings
from checkerq.worker.runs.client import Running, sealed
from checkerq.worker.runs.records import Run

DEFAULT_TIME_LIMIT = 10.0
_TIMER_STATUSES = (128 + signal.SIGPROF, 128 + signal.SIGALRM)
_NO_TESTS_STATUS = 5
_PYTEST_FAULT_STATUSES = (2, 3, 4, _NO_TESTS_STATUS)
_RUNS_ON_IMPORT = (
    "This happened while the tests imported your code. Put the statements that start your program "
    'under `if __name__ == "__main__":`.'
)
_MAX_EVENT_BYTES = 32 << 20


class _Event(msgspec.Struct):
    event: str
    id: str = ""
    output: str = ""
    tests: dict[str, bool] = {}


@grader
def grade(job: Job, settings: Settings, outcome: Report) -> dict[str, Any]:
    suite = Suite(Path(settings.path), settings.answer_files)
    modules = suite.missing_modules()
    expected = suite.expected()
    outcome.max_score = sum(1 for _ in suite.tests_in(""))
    only = expected[0] if len(expected) == 1 else None
    folder = answers.gather(job, settings, outcome, lambda _: only, expected)
    absent = [
        name
        for name in modules
        if not (folder / name).is_dir() and not any(folder.glob(f"{name}.*"))
    ]
    if absent and absent != modules and not settings.answer_files:
        raise Ungradable(
            "bad_submission",
            f"The tests import {', '.join(absent)}, which is neither submitted nor installed. "
            "If it is the learner's to write, name the answer's files with --answer-file.",
        )
    if absent and absent == modules:
        found = clip(", ".join(map(str, answers.files_in(folder))), 500)
        raise Mistake(f"The submission lacks {', '.join(expected)}. It has {found}.")
    _Session(job, settings, suite, folder, outcome).run()
    if not outcome.tests:
        raise Ungradable("no_result", "The suite has no tests.")
    return outcome.one_point_each()


def check(job: Job, text: str) -> list[str]:
    settings = Settings.parse(text)
    if not find_spec("pytest"):
        raise WorkerFault(f"pytest is not installed for {sys.executable}.")
    suite = Suite(Path(settings.path), settings.answer_files)
    edits.require_written(suite.paths(), settings)
    modules = suite.missing_modules()
    named = {Path(name).parts[0].partition(".")[0] for name in settings.answer_files}
    named |= {Path(name).stem for name in settings.answer_files}
    if named and (unknown := sorted(set(modules) - named)):
        raise WorkerFault(f"The tests import {', '.join(unknown)}, which is not installed.")
    if not (tried := settings.cached(suite.folder / file for file in suite.files)).exists():
        _try_with_no_answer(job, settings, suite)
        tried.touch()
    expected = ", ".join(settings.answer_files or suite.expected())
    return [f"The tests expect each answer to provide {expected}."] if expected else []


def _try_with_no_answer(job: Job, settings: Settings, suite: Suite) -> None:
    outcome = Report(job)
    try:
        _Session(job, settings, suite, answers.new_folder(), outcome).run()
    except Ungradable as fault:
        cause = clip(str(outcome.private.get("output", "")), 1000).strip()
        raise WorkerFault(f"{fault} {cause}") from None
    if not outcome.tests:
        raise WorkerFault(f"pytest finds no tests in {suite.folder}.")
    if all(test.passed for test in outcome.tests):
        raise WorkerFault(
            "Every test passes with no answer. If a solution is beside the tests, name its file "
            "with --answer-file."
        )


class _Session:
    """Runs pytest until each test has a result. A crash or a limit costs only one test."""

    def __init__(
        self, job: Job, settings: Settings, suite: Suite, folder: Path, outcome: Report
    ) -> None:
        self._job, self._settings, self._suite = job, settings, suite
        self._folder, self._outcome = folder, outcome
        self._collected: dict[str, bool] | None = None
        self._done: set[str] = set()
        self._current: str | None = None
        self._own = self._put_tests_in_place()

    def run(self) -> None:
        while True:
            self._current, ended_before = None, len(self._done)
            run = self._run_once()
            failure = failure_of(run) or (report.RUN_TIME_ERROR, "The program exited.")
            if run.status in _TIMER_STATUSES:
                failure = report.TIME_LIMIT, "It used too much time."
            is_out_of_time = run.limit in ("cpu_time", "wall_time")
            verdicts = {test.verdict for test in self._outcome.tests}
            if is_out_of_time and report.TIME_LIMIT not in verdicts:
                raise Ungradable("time_limit", "The suite takes longer than a job may.")
            if self._current is None:
                if self._collected is None and run.status != _NO_TESTS_STATUS:
                    raise self._fault("pytest did not start.", clip(run.stderr))
                if not self._waiting() or len(self._done) == ended_before:
                    break
            elif self._is_waiting(self._current):
                self._record(self._current, *failure)
            elif self._current == "" and run.status in _PYTEST_FAULT_STATUSES and not run.limit:
                self._unloaded("", clip(run.stderr))
                break
            else:
                self._fail_all_in(self._current, failure[0], f"{failure[1]} {_RUNS_ON_IMPORT}")
            is_stuck = len(self._done) == ended_before or self._current == ""
            if is_stuck or is_out_of_time:
                break
        for name in self._waiting():
            self._record(name, report.TIME_LIMIT, "The run ended before this test's turn.")

    def _put_tests_in_place(self) -> list[Path]:
        """Return the suite's files, as they are placed among the answer's."""
        suite, folder, named = self._suite, self._folder, self._settings.answer_files
        for file in answers.files_in(folder):
            if file.name == "conftest.py" or file.suffix == ".pyc" or file == Path("__init__.py"):
                (folder / file).unlink()
        self._submitted = answers.files_in(folder)
        own = [file for file in suite.files if file not in suite.answers_own]
        if not named:
            stubs = map(Path, suite.stubs())
            own = sorted(set(own) - set(self._submitted).intersection(stubs))
        with edits.unchanged(suite.paths(), self._settings):
            answers.overlay(suite.folder, own, self._test_folder())
        placed = [suite.place / file for file in own]
        self._submitted = [file for file in self._submitted if file not in placed]
        return placed

    def _test_folder(self) -> Path:
        if (target := self._folder / self._suite.place).is_file():
            target.unlink()
        return target

    def _run_once(self) -> Run:
        place = self._suite.place
        files = [place / name for name in SETTINGS_FILES if place / name in self._own]
        arguments = [
            *("-c", str(files[0]) if files else os.devnull, "--rootdir=.", "--confcutdir=."),
            *("-p", "no:cacheprovider", "-p", "no:xdist", "--continue-on-collection-errors"),
            *("--maxfail=0", "--tb=short", "--color=no", "-q", str(place)),
        ]
        given = {
            "arguments": arguments,
            "own": list(map(str, self._own)),
            "done": sorted(self._done),
            "seconds": self._settings.test_time_limit or DEFAULT_TIME_LIMIT,
        }
        script = (Path(__file__).with_name("inside") / "run_pytest.py").read_text()
        argv = [sys.executable, "-P", "-B", "-c", script]
        request = answers.whole_suite(
            self._job, self._settings, argv, folder=str(self._folder), keep=False
        )
        left = answers.seconds_left(self._job)
        request = replace(request, time_limit=left, wall_time_limit=left)
        reading, writing = os.pipe()
        with (
            sealed(json.dumps(given)) as stdin,
            answers.start(self._job, request, stdin, writing) as running,
        ):
            for event in _events(reading, running):
                self._handle(event)
            run = running.wait()
        for fd in (reading, writing):
            os.close(fd)
        answers.keep_output(self._job, run)
        return run

    def _handle(self, event: _Event) -> None:
        self._current = event.id if event.event == "began" else None
        match event.event:
            case "collected":
                self._collected = (self._collected or {}) | event.tests
            case "unloaded":
                self._unloaded(event.id, event.output)
            case "broken":
                raise self._fault(
                    "A test uses a name or a fixture that is not defined, or a file of the suite "
                    "that has a syntax error.",
                    event.output,
                )
            case "left out":
                self._done.add(event.id)
            case "ran" if self._is_waiting(event.id):
                verdict = report.WRONG_ANSWER if event.output else report.ACCEPTED
                self._record(event.id, verdict, event.output)

    def _unloaded(self, name: str, output: str) -> None:
        files = [*self._submitted, *map(Path, self._settings.answer_files)]
        modules = self._suite.missing_modules()
        if not signs.answer_stopped_loading(output, self._folder, files, modules, self._own):
            raise self._fault("The tests do not load.", output)
        hint = _RUNS_ON_IMPORT if _mentions(output, ["SystemExit", "reading from stdin"]) else ""
        self._fail_all_in(name, report.COMPILE_ERROR, f"{_last_part(output)}\n{hint}".strip())

    def _fail_all_in(self, top: str, verdict: str, output: str) -> None:
        self._done.add(top)
        for name, hidden in self._suite.tests_in(top):
            if name not in self._done:
                self._record(name, verdict, output, hidden)
                # The cause is given once, to a test that the learner can see.
                output = output if self._outcome.tests[-1].hidden else ""

    def _record(self, name: str, verdict: str, output: str, hidden: bool = False) -> None:
        self._done.add(name)
        hidden = hidden or (self._collected or {}).get(name, False)
        # A function's own name does not count, as it may be about a hidden layer or a secret key.
        places = name.partition("[")[0].split("::")
        hidden = hidden or report.is_hidden(places[:-1])
        self._outcome.add(TestResult(name, verdict, output, hidden))

    def _waiting(self) -> list[str]:
        return list(filter(self._is_waiting, self._collected or ()))

    def _is_waiting(self, name: str) -> bool:
        return name in (self._collected or ()) and name not in self._done

    def _fault(self, text: str, output: str) -> Ungradable:
        self._outcome.private["output"] = output
        print(output, file=sys.stderr)
        return Ungradable("bad_grader", text)


def _events(pipe: int, running: Running) -> Iterator[_Event]:
    unread, size = b"", 0
    while pipe in select.select([pipe, running.fileno()], [], [])[0]:
        size += len(data := os.read(pipe, 1 << 16))
        if size > _MAX_EVENT_BYTES:
            raise Mistake("The program printed too much.", report.OUTPUT_LIMIT)
        *lines, unread = (unread + data).split(b"\n")
        for line in lines:
            try:
                yield msgspec.convert(json.loads(line), _Event)
            except (ValueError, RecursionError):
                continue


def _mentions(text: str, words: Sequence[str]) -> bool:
    return any(re.search(rf"(?<!\w){re.escape(word)}(?!\w)", text) for word in words)


def _last_part(traceback: str) -> str:
    """Leave out the steps through pytest and importlib, which tell a learner nothing."""
    steps = re.split(r"(?m)^(?=\S+:\d+: in )", traceback)
    return "".join(
        step for step in steps if not step.startswith(("/", "../", "<", "ImportError w"))
    )
