"""Builds an answer, and runs it on each case."""

import re
import subprocess
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from checkerq.worker.faults import NoToolchain, Ungradable, WorkerFault
from checkerq.worker.job import Job
from checkerq.worker.ready import answers, edits, languages, report
from checkerq.worker.ready.cases import scoring, validators
from checkerq.worker.ready.cases.compare import Comparison
from checkerq.worker.ready.cases.interaction import interact
from checkerq.worker.ready.cases.problem import Case, Problem, words
from checkerq.worker.ready.cases.scoring import Judgement
from checkerq.worker.ready.cases.validators import Tool
from checkerq.worker.ready.languages import Source
from checkerq.worker.ready.report import Mistake, Report, TestResult, clip, failure_of, grader
from checkerq.worker.ready.settings import Settings
from checkerq.worker.runs.client import sealed
from checkerq.worker.runs.records import Request, Run

DEFAULT_TIME_LIMIT = 2.0
_EXCERPT, _SAMPLED_CASES = 500, 20
_EXACT_DECIMALS = (
    "Decimal numbers must match as text, so 1.50 is not 1.5. To compare their values, put "
    "'validator_flags: float_tolerance 1e-6' in problem.yaml."
)


@grader
def grade(job: Job, settings: Settings, outcome: Report) -> dict[str, Any]:
    problem = Problem(Path(settings.path))
    outcome.max_score = scoring.max_score(problem)
    folder = answers.gather(
        job, settings, outcome, lambda text: languages.name_for(text, settings.languages)
    )
    judge = _Judge(job, settings, problem, outcome)
    source = _source(folder, settings, problem, outcome)
    judge.build(source)

    def try_case(case: Case) -> Judgement:
        with edits.unchanged(case.files, settings):
            return judge.try_case(source, case)

    total = scoring.total(problem, try_case, judge.grade_group)
    if all(test.verdict in (report.RUN_TIME_ERROR, report.MEMORY_LIMIT) for test in outcome.tests):
        judge.require_toolchain(source.language)
    tried = {test.name for test in outcome.tests}
    for case in problem.cases:
        if case.name not in tried:
            outcome.add(TestResult(case.name, report.SKIPPED, hidden=case.hidden))
    return outcome.result(total.verdict, total.score or 0)


def check(job: Job, text: str) -> list[str]:
    settings = Settings.parse(text)
    problem = Problem(Path(settings.path))
    edits.require_written([path for case in problem.cases for path in case.files], settings)
    scoring.max_score(problem)
    judge = _Judge(job, settings, problem, Report(job))
    answers.require_program(job, settings, "/bin/sh")
    hidden = sum(case.hidden for case in problem.cases)
    return [
        f"Cases: {len(problem.cases)}. Hidden from learners: {hidden}. "
        f"Each may take {judge.seconds:g} s of CPU time.",
        f"Languages: {', '.join(sorted(settings.installed)) or 'none'}.",
        *([_EXACT_DECIMALS] if _compares_decimals_as_text(problem) else []),
    ]


def _compares_decimals_as_text(problem: Problem) -> bool:
    for case in [] if problem.validators else problem.cases[:_SAMPLED_CASES]:
        comparison = Comparison.from_flags(problem.validator_flags(case))
        if comparison.absolute is None and comparison.relative is None:
            with case.answer.open("rb") as file:
                if re.search(rb"\d\.\d", file.read(_EXCERPT)):
                    return True
    return False


def _source(folder: Path, settings: Settings, problem: Problem, outcome: Report) -> Source:
    allowed = [
        language
        for language in settings.languages
        if {"all", language.name, *language.aliases} & set(problem.languages)
    ]
    files = answers.files_in(folder)
    if (source := languages.source_in(folder, allowed, settings.answer_files)) is None:
        known = [e for one in allowed if one.name in settings.installed for e in one.extensions]
        found = clip(", ".join(map(str, files)), _EXCERPT)
        raise Mistake(f"No source file is among {found}. Its name must end in {', '.join(known)}.")
    language = source.language
    if language.name not in settings.installed:
        raise NoToolchain(f"This worker cannot run {language.name}.")
    most = problem.limits.code
    if most and sum((folder / file).stat().st_size for file in files) > most * 1024:
        raise Mistake(f"The answer is larger than {most:g} KiB.")
    for name in (language.name, *language.aliases, "default"):
        if (included := problem.folder / "include" / name).is_dir():
            problem.constants.copy(included, own := answers.files_in(included), folder)
            drivers = [str(file) for file in own if file.stem.lower() in ("main", "__main__")]
            return languages.source_in(folder, [language], drivers or [str(source.main)]) or source
    if (named := languages.named_for_its_class(source)) != source:
        outcome.notes.append(f"The file {str(source.main)!r} was graded as {str(named.main)!r}.")
    return named


class _Judge:
    def __init__(self, job: Job, settings: Settings, problem: Problem, outcome: Report) -> None:
        self._job, self._settings, self._problem, self._outcome = job, settings, problem, outcome
        limits = problem.limits
        self.seconds = settings.test_time_limit or limits.time_limit or DEFAULT_TIME_LIMIT
        self._memory = _bytes(limits.memory, settings.memory_limit, "memory")
        self._output = _bytes(limits.output, settings.output_limit, "output")
        self._build_memory = _bytes(limits.compilation_memory, settings.memory_limit, "memory")
        self._validators = [Tool(path, problem, settings) for path in problem.validators]
        self._graders = [Tool(path, problem, settings) for path in problem.programs("grader")]
        for case in [] if self._validators else problem.cases:
            try:
                Comparison.from_flags(problem.validator_flags(case))
            except ValueError as error:
                raise WorkerFault(f"In {problem.folder}, {error}.") from None

    def build(self, source: Source) -> None:
        if not (run := self._compile(source)) or run.ok:
            return
        if not run.limit and languages.convert_to_utf8(source):
            self._outcome.notes.append("The source was converted to plain UTF-8.")
            if not (run := self._compile(source)) or run.ok:
                return
        self.require_toolchain(source.language)
        failure = failure_of(run)
        cause = failure[1].replace("program", "compiler") if run.limit and failure else ""
        raise Mistake(f"{cause}\n{clip(run.stdout + run.stderr)}".strip())

    def require_toolchain(self, language: languages.Language) -> None:
        """Called before an answer gets nothing, as a broken toolchain would look the same."""
        if language.probe is None:
            return
        folder, name = answers.new_folder(), Path(f"probe{language.extensions[0]}")
        (folder / name).write_text(language.probe)
        source = Source(language, folder, [name], name)
        if not (run := self._compile(source)) or run.ok:
            run = answers.run(self._job, self._request(source))
        if not run.ok:
            cause = run.limit or clip(run.stdout + run.stderr, _EXCERPT)
            raise NoToolchain(f"Even an empty program fails in {language.name}: {cause}")

    def try_case(self, source: Source, case: Case) -> Judgement:
        request = self._request(source, words(case.rules.args))
        if self._is_out_of_time():
            return Judgement(report.TIME_LIMIT)
        if (extra := case.input.with_suffix(".files")).is_dir():
            request = replace(request, folder=str(folder := answers.new_folder()))
            for top in (source.folder, extra):
                answers.overlay(top, answers.files_in(top), folder)
        feedback = answers.new_folder() if self._validators else Path()
        passes = (
            self._problem.limits.validation_passes if "multi-pass" in self._problem.kinds else 1
        )
        given = case.input
        for _ in range(passes):
            run, judgement, reason = self._one_pass(request, case, given, feedback)
            following = feedback / "nextpass.in"
            if passes == 1 or judgement.verdict != report.ACCEPTED or not following.exists():
                self._record(case, run, judgement, reason)
                return judgement
            given = following.replace(answers.new_folder() / "input")
        raise Ungradable("bad_grader", f"The validator asked for more than {passes} passes.")

    def grade_group(self, results: Sequence[Judgement], flags: list[str]) -> Judgement:
        if not self._graders:
            raise Ungradable("bad_grader", "A group asks for a custom grader, and there is none.")
        return validators.grade_group(self._graders[0], results, flags)

    def _one_pass(
        self, request: Request, case: Case, given: Path, feedback: Path
    ) -> tuple[Run | None, Judgement, str]:
        problem, status = self._problem, None
        flags, seconds = problem.validator_flags(case), problem.limits.validation_time
        arguments = [given, case.answer, f"{feedback}/", *flags]
        run: Run | None
        if "interactive" in problem.kinds:
            run, status = interact(self._job, request, self._validators[0], arguments, seconds)
        else:
            run = answers.run(self._job, request, problem.content(given))
        if run and (failure := failure_of(run)):
            return run, Judgement(failure[0]), f"{failure[1]}\n{clip(run.stderr, 2 * _EXCERPT)}"
        if run and not self._validators:
            reason = Comparison.from_flags(flags).difference(
                problem.content(case.answer), run.stdout
            )
            return run, Judgement(report.WRONG_ANSWER if reason else report.ACCEPTED), reason or ""
        if run and status is None:
            for validator in self._validators:
                with sealed(run.stdout) as output:
                    process = validator.start(arguments, output, subprocess.DEVNULL)
                if (status := validators.status_of(process, seconds)) != validators.ACCEPT_STATUS:
                    break
        judgement = validators.judgement_of(status or 0, feedback)
        # What a validator tells the judges may give the answer away, so it is always private.
        notes = [validators.message(feedback, f"{who}message.txt") for who in ("team", "judge")]
        if notes[1] and not case.hidden:
            self._outcome.private.setdefault("judge_messages", {})[case.name] = notes.pop()
        return run, judgement, "\n".join(notes)

    def _record(self, case: Case, run: Run | None, judgement: Judgement, reason: str) -> None:
        lines = [reason.strip()]
        if judgement.verdict != report.ACCEPTED and "interactive" not in self._problem.kinds:
            lines.append(f"Input:\n{clip(self._problem.content(case.input), _EXCERPT).rstrip()}")
            if judgement.verdict == report.WRONG_ANSWER and run:
                lines.append(f"Output:\n{clip(run.stdout, _EXCERPT).rstrip()}")
        if judgement.verdict != report.ACCEPTED and case.rules.hint:
            hint = f"Hint: {case.rules.hint}"
            if hint not in self._outcome.notes:
                self._outcome.notes.append(hint)
        details = {"cpu_time": run.cpu_time, "memory": run.memory} if run else {}
        output = "\n".join(filter(None, lines))
        self._outcome.add(TestResult(case.name, judgement.verdict, output, case.hidden, details))

    def _is_out_of_time(self) -> bool:
        """An answer that is slow on many cases still gets a grade, for those that were tried."""
        if answers.seconds_left(self._job) > 2 * self.seconds + 1:
            return False
        if all(test.verdict != report.TIME_LIMIT for test in self._outcome.tests):
            return False
        note = "The answer used up its time, so some tests were not run."
        if note not in self._outcome.notes:
            self._outcome.notes.append(note)
        return True

    def _compile(self, source: Source) -> Run | None:
        if not source.language.compile:
            return None
        request = Request(
            argv=source.command(source.language.compile, self._build_memory),
            folder=str(source.folder),
            time_limit=self._problem.limits.compilation_time,
            memory_limit=self._build_memory,
            env=source.language.env,
        )
        return answers.run(self._job, request)

    def _request(self, source: Source, arguments: Sequence[str] = ()) -> Request:
        return Request(
            argv=[*source.command(source.language.run, self._memory), *arguments],
            folder=str(source.folder),
            time_limit=self.seconds,
            memory_limit=self._memory,
            output_limit=self._output,
            env=source.language.env,
            keep=False,
            large_stack=True,
        )


def _bytes(megabytes: float | None, most: int | None, name: str) -> int | None:
    if megabytes is None:
        return most
    if most and megabytes * (1 << 20) > most:
        raise WorkerFault(f"The problem allows {megabytes:g} MiB of {name}. Raise --{name}-limit.")
    return int(megabytes * (1 << 20))
