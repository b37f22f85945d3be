"""`--gradescope`: an autograder with `run_autograder`, which runs at /autograder."""

import html
import json
import re
import shutil
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import msgspec

from checkerq.worker import json_text
from checkerq.worker.faults import Ungradable, WorkerFault
from checkerq.worker.job import Job
from checkerq.worker.ready import answers, archives, crashes, report
from checkerq.worker.ready.report import Mistake, Report, TestResult, clip, failure_of, grader
from checkerq.worker.ready.settings import Settings
from checkerq.worker.scripts import interpreters

_ENTRY = "run_autograder"
_MAX_SOURCE_BYTES = 1 << 30
_MAX_RESULTS_BYTES = 32 << 20
_Score = Annotated[float, msgspec.Meta(ge=-1e12, le=1e12)]


class _Test(msgspec.Struct):
    name: Any = None
    number: Any = None
    score: _Score | None = None
    max_score: _Score | None = None
    status: str | None = None
    output: Any = None
    output_format: str | None = None
    visibility: str | None = None


class _Results(msgspec.Struct):
    score: _Score | None = None
    max_score: _Score | None = None
    output: Any = None
    output_format: str | None = None
    test_output_format: str | None = None
    visibility: str | None = None
    stdout_visibility: str | None = None
    tests: list[_Test] | None = None
    leaderboard: Any = None
    extra_data: Any = None


@grader
def grade(job: Job, settings: Settings, outcome: Report) -> dict[str, Any]:
    top = _lay_out(Path(settings.path))
    # Most autograders copy the answer by its name, so the script says what is expected.
    script = (top / _ENTRY).read_text(errors="replace")
    named = sorted(set(re.findall(r"/autograder/submission/([\w./-]+\.\w+)(?=[\s\"'])", script)))
    only = named[0] if len(named) == 1 else None
    folder = answers.gather(job, settings, outcome, lambda _: only, named)
    submitted = answers.files_in(folder)
    if only and not (folder / only).exists():
        # The autograder might otherwise grade a stub or a solution of its own.
        raise Mistake(f"The submission lacks {only}. It has {', '.join(map(str, submitted))}.")
    answers.overlay(folder, submitted, top / "submission")
    (top / "submission_metadata.json").write_text(json.dumps(_metadata(job)))
    request = answers.whole_suite(
        job, settings, [f"./{_ENTRY}"], folder=str(top), seen_at="/autograder"
    )
    run = answers.run(job, crashes.watched(request))
    answers.keep_output(job, run)
    if run.limit and (failure := failure_of(run)):
        raise Mistake(failure[1], failure[0])
    try:
        document = _document(top / "results/results.json")
    except Ungradable as fault:
        if crash := crashes.in_answer(run, top, submitted):
            raise Mistake(crash, report.RUN_TIME_ERROR) from None
        blamed = answers.blame(run, submitted, str(fault).removesuffix("."))
        raise (fault if isinstance(blamed, Ungradable) else blamed) from None
    return result_of(document, outcome, clip(run.stdout + run.stderr))


def check(job: Job, text: str) -> list[str]:
    settings = Settings.parse(text)
    top = _lay_out(Path(settings.path))
    for program in interpreters(str(top / _ENTRY)) or ["/bin/sh"]:
        answers.require_program(job, settings, program)
    has_setup = (top / "source/setup.sh").exists()
    return ["setup.sh is not run. This machine must have what it installs."] if has_setup else []


def result_of(document: object, outcome: Report, printed: str = "") -> dict[str, Any]:
    try:
        # Scripts that build their JSON by hand often put numbers in quotes.
        results = msgspec.convert(document, _Results, strict=False)
    except msgspec.ValidationError as error:
        raise Ungradable("bad_result", f"results.json is not as expected: {error}.") from None
    tests = results.tests or []
    scores = [test.score for test in tests if test.score is not None]
    if results.score is None and not scores:
        raise Ungradable("no_result", "results.json has no score.")
    for number, test in enumerate(tests, 1):
        outcome.add(_test_result(test, number, results))
    score = sum(scores) if results.score is None else results.score
    outcome.max_score = results.max_score or sum(test.max_score or 0 for test in tests) or None
    output = _plain(results.output, results.output_format or "simple_format")
    if _is_visible(results.visibility):
        outcome.notes.append(output)
    elif output:
        outcome.private["output"] = clip(output)
    if results.stdout_visibility == "visible":
        outcome.notes.append(printed)
    extras = {"leaderboard": results.leaderboard, "extra_data": results.extra_data}
    outcome.private |= {name: value for name, value in extras.items() if value}
    if outcome.max_score:
        is_right = round(score - outcome.max_score, 6) >= 0
    else:
        is_right = score > 0 and all(test.passed for test in outcome.tests)
    return outcome.result(report.ACCEPTED if is_right else report.WRONG_ANSWER, score)


def _test_result(test: _Test, number: int, results: _Results) -> TestResult:
    passed = test.status == "passed"
    if test.status not in ("passed", "failed"):
        passed = (test.score or 0) >= (test.max_score or 0)
    points = {"score": test.score, "max_score": test.max_score}
    return TestResult(
        name=str(test.name or f"test {test.number or number}"),
        verdict=report.ACCEPTED if passed else report.WRONG_ANSWER,
        output=_plain(test.output, test.output_format or results.test_output_format),
        hidden=not _is_visible(test.visibility or results.visibility),
        details={name: value for name, value in points.items() if value is not None},
    )


def _is_visible(visibility: str | None) -> bool:
    return visibility in (None, "visible")


def _plain(output: object, layout: str | None) -> str:
    text = "" if output is None else str(output)
    if layout not in ("html", "simple_format"):
        return text
    text = re.sub(r"(?i)<br\s*/?>|</(p|div|li|tr|h\d)>", "\n", text)
    return html.unescape(re.sub(r"</?[A-Za-z][^<>]*>", "", text))


def _document(path: Path) -> object:
    if not path.is_file() or not path.stat().st_size:
        raise Ungradable("no_result", "The autograder wrote no results.json.")
    if path.stat().st_size > _MAX_RESULTS_BYTES:
        raise Ungradable(
            "bad_result", f"results.json is too large: over {_MAX_RESULTS_BYTES} bytes."
        )
    return json_text.decode(path.read_bytes(), "results.json")


def _lay_out(autograder: Path) -> Path:
    """Make what the run sees as /autograder."""
    top, source = answers.new_folder(), autograder
    if not autograder.is_dir():
        try:
            archives.unpack(autograder, source := answers.new_folder(), _MAX_SOURCE_BYTES)
        except archives.BadArchive as error:
            raise WorkerFault(f"{autograder} cannot be unpacked: {error}.") from None
    entries = [*source.glob(_ENTRY), *source.glob(f"*/{_ENTRY}")]
    if not entries:
        raise WorkerFault(f"{autograder} has no {_ENTRY}.")
    source = entries[0].parent
    answers.overlay(source, answers.files_in(source), top / "source")
    for folder in (path for path in source.rglob("*") if path.is_dir()):
        (top / "source" / folder.relative_to(source)).mkdir(parents=True, exist_ok=True)
    for name in ("submission", "results"):
        (top / name).mkdir()
    # A zip file from Windows has its line endings, and no permission to execute.
    for script in (top / "source" / _ENTRY, *(top / "source").rglob("*.sh")):
        if (content := script.read_bytes()).startswith(b"#!") or b"\0" not in content:
            script.write_bytes(content.replace(b"\r\n", b"\n"))
        script.chmod(0o755)
    shutil.copy(top / "source" / _ENTRY, top)
    return top


def _metadata(job: Job) -> dict[str, Any]:
    now = datetime.now(UTC).isoformat(timespec="microseconds")
    assignment = {
        **dict.fromkeys(("due_date", "late_due_date", "group_size", "total_points")),
        "id": 0,
        "course_id": 0,
        "title": job.queue,
        "release_date": now,
        "group_submission": False,
    }
    return {
        "id": job.id,
        "created_at": now,
        "assignment": assignment,
        "submission_method": "upload",
        "users": [{"id": 0, "name": job.owner or "", "email": job.owner or "", "sid": None}],
        "previous_submissions": [],
    }
