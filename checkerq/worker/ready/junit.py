"""`--junit`: any command that writes JUnit XML, with one point for each test."""

import json
import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from checkerq.worker.faults import Ungradable
from checkerq.worker.job import Job
from checkerq.worker.ready import answers, crashes, report, signs
from checkerq.worker.ready.pytest_layout import SETTINGS_FILES
from checkerq.worker.ready.report import Mistake, Report, TestResult, failure_of, grader
from checkerq.worker.ready.settings import Settings

_MAX_REPORT_BYTES = 32 << 20
_REST = "the rest of the tests"
# These could add tests, or change how the tests are run.
_OWN_TESTS = (
    *("conftest.py", "pytest.py", "sitecustomize.py", "*.pyc", *SETTINGS_FILES),
    *("test_*.py", "*_test.py", "*_test.go", "*.test.[jt]s", "*.spec.[jt]s", "jest.config.*"),
    *("*Test.java", "*Tests.java", "Test[A-Z]*.java"),
)
_UNLOADED = re.compile(r"collection failure|Failed to import test module")
"""How pytest and unittest report a file of tests that does not load."""
_START = re.compile(r"<testsuites?[\s/>]")
_NOT_XML = re.compile(
    r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]|&#(x0*1?[\da-fA-F]|0*[12]?\d|0*3[01]);"
)
_WHITE_SPACE = re.compile(r"&#(x0*[9aAdD]|0*(9|10|13));")


@grader
def grade(job: Job, settings: Settings, outcome: Report) -> dict[str, Any]:
    folder = answers.gather(job, settings, outcome)
    _remove_own_tests(folder, settings, outcome)
    submitted = answers.files_in(folder)
    request = answers.whole_suite(
        job, settings, settings.command, folder=str(folder), reads=settings.reads
    )
    run = answers.run(job, crashes.watched(request))
    answers.keep_output(job, run)
    if run.limit and (failure := failure_of(run)):
        # A report that was cut short would mark the answer out of too few tests.
        raise Mistake(failure[1], failure[0])
    texts = [_text_of(folder / file) for file in answers.files_in(folder) if file.suffix == ".xml"]
    texts = list(filter(_START.search, texts)) or list(filter(_START.search, [_decode(run.stdout)]))
    for text in texts:
        for test in tests_in(text):
            outcome.add(test)
    crash = crashes.in_answer(run, folder, submitted)
    if not outcome.tests:
        if crash:
            raise Mistake(crash, report.RUN_TIME_ERROR)
        raise answers.blame(run, submitted, "The command reported no tests in JUnit XML")
    _require_learners_errors(outcome.tests, folder, submitted)
    if crash:
        # The command has several parts, and the tests of the one that crashed are in no report.
        outcome.add(TestResult(_REST, report.RUN_TIME_ERROR, crash))
    elif run.status and all(test.passed for test in outcome.tests):
        # An answer that exits in the middle of a suite leaves a report of only the earlier tests.
        cause = f"No test failed, but the command exited with status {run.status}. "
        cause += "Did the program exit or crash before all the tests had run?"
        outcome.add(TestResult(_REST, report.RUN_TIME_ERROR, cause))
    return outcome.one_point_each()


def check(job: Job, text: str) -> list[str]:
    settings = Settings.parse(text)
    answers.require_program(job, settings, settings.command[0])
    return []


def tests_in(text: str) -> list[TestResult]:
    """Skipped tests are left out."""
    start, end = _START.search(text), text.rfind(">") + 1
    # Starting at the root leaves out any DOCTYPE, so no entity can be defined or expanded.
    body = text[start.start() if start else 0 : end]
    body = _NOT_XML.sub(lambda found: found[0] if _WHITE_SPACE.match(found[0]) else "", body)
    try:
        root = ElementTree.fromstring(body)
    except (ElementTree.ParseError, ValueError) as error:
        raise Ungradable("bad_result", f"The JUnit report is not XML: {error}.") from None
    return list(_tests(root))


def _tests(root: ElementTree.Element) -> Iterator[TestResult]:
    for case in root.iter("testcase"):
        group, name = case.get("classname", ""), case.get("name", "")
        failure, error = case.find("failure"), case.find("error")
        problem = error if failure is None else failure
        is_skipped = case.find("skipped") is not None or case.get("status") == "notrun"
        # pytest leaves an entry with no name for a test that was interrupted.
        if problem is None and (is_skipped or not (group or name)):
            continue
        verdict, output = report.ACCEPTED, ""
        if problem is not None:
            verdict = report.RUN_TIME_ERROR if failure is None else report.WRONG_ANSWER
            message, text = problem.get("message", ""), (problem.text or "").strip()
            output = text if message in text else f"{message}\n{text}".strip()
        hidden = report.is_hidden([group or name, case.get("file", "")])
        yield TestResult(".".join(filter(None, (group, name))), verdict, output, hidden)


def _require_learners_errors(tests: list[TestResult], folder: Path, submitted: list[Path]) -> None:
    """A broken suite reports only errors. That is no grade, unless they name the answer."""
    if any(test.verdict != report.RUN_TIME_ERROR for test in tests):
        return
    errors = "\n".join(test.output for test in tests)
    if all(_UNLOADED.search(test.output) for test in tests):
        is_learners = signs.answer_stopped_loading(errors, folder, submitted)
    else:
        is_learners = any(re.search(rf"\b{re.escape(file.stem)}\b", errors) for file in submitted)
    if not is_learners:
        raise Ungradable("bad_grader", "Every test ended in an error that is not in the answer.")


def _remove_own_tests(folder: Path, settings: Settings, outcome: Report) -> None:
    removed = [
        file
        for file in answers.files_in(folder)
        if (file.suffix == ".xml" and _START.search(_text_of(folder / file)))
        or (
            any(fnmatchcase(file.name, pattern) for pattern in _OWN_TESTS)
            and str(file) not in settings.answer_files
        )
    ]
    for file in removed:
        (folder / file).unlink()
    if removed:
        outcome.notes.append(f"Your own tests were not used: {', '.join(map(str, removed))}.")


def _text_of(path: Path) -> str:
    with path.open("rb") as file:
        return _decode(file.read(_MAX_REPORT_BYTES))


def _decode(data: bytes) -> str:
    # This finds UTF-16 and a BOM in any text that starts with ASCII, not only in JSON.
    encoding: str = json.detect_encoding(data)
    if re.match(rb"<\?xml[^>]*encoding=.(?i:iso-8859-1|windows-1252)", data):
        encoding = "cp1252"
    return data.decode(encoding, errors="replace")
