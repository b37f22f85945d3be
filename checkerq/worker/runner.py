"""Runs one job, or the worker's self-test."""

import json
import os
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from checkerq.client import ClientError, Submission
from checkerq.worker import verdict
from checkerq.worker.faults import Abandoned, Interrupted, RetryAsked, Ungradable, WorkerFault
from checkerq.worker.folder import Folder
from checkerq.worker.graders import Grader, Program
from checkerq.worker.preloading.preloader import Preloader
from checkerq.worker.process import JobExit, JobProcess, Limits
from checkerq.worker.results import Outcome
from checkerq.worker.slots import Launcher, Slot
from checkerq.worker.sources import Source

_POLL_INTERVAL = 0.1
_JOB_FIELDS = ("id", "queue", "type", "payload", "owner")
_USUAL_PREPARATION = 5.0
"""Seconds. If starting a job takes longer, the worker has used up time that was the job's."""


@dataclass(frozen=True)
class Runner:
    grader: Grader
    launcher: Launcher
    check: Program | None = None
    """The operator's own test of what the grader needs."""
    preloader: Preloader[Any] | None = None

    def self_test(self, stopping: threading.Event, *, first: bool = False) -> list[str]:
        """Raises WorkerFault unless a job can be started, the grader loads and `check` passes.

        Returns what a ready-made grader has to say about its set-up. Only the `first` test uses a
        preloaded grader, because the others must find out whether it would still load.
        """
        with _own_errors():
            try:
                program = self.grader.test_program()
                self._check_script(program)
                remarks = self._test(program, "The grader does not load.", stopping, preload=first)
            except (WorkerFault, OSError):
                if self.preloader:
                    self.preloader.forget()
                raise
            self._run_check(stopping)
        return remarks

    def grade(self, source: Source, stopping: threading.Event) -> Outcome:
        try:
            with _own_errors():
                outcome = self._grade(source, stopping)
        except RetryAsked:
            with _after_start():
                self.self_test(stopping)
            raise
        except Ungradable as fault:
            outcome = Outcome(fault)
        with _after_start():
            # The submission is blamed only if the worker is still in order.
            if isinstance(outcome.result, Ungradable):
                self.self_test(stopping)
            else:
                self._run_check(stopping)
        return outcome

    def _check_script(self, program: Program) -> os.stat_result | None:
        through_shell = self.launcher.sandbox is not None
        return program.script.check(through_shell=through_shell) if program.script else None

    def _run_check(self, stopping: threading.Event) -> None:
        if self.check:
            self._test(self.check, "The --check command fails.", stopping)

    def _slot(
        self, program: Program, seconds: float, check_wanted: Callable[[], None], *, preload: bool
    ) -> AbstractContextManager[Slot]:
        if preload and self.preloader and program.python:
            return self.preloader.slot(program, seconds, check_wanted)
        return closing(Slot(self.launcher))

    def _test(
        self, program: Program, meaning: str, stopping: threading.Event, *, preload: bool = False
    ) -> list[str]:
        def check_wanted() -> None:
            if stopping.is_set():
                raise Abandoned

        limits = self.launcher.limits
        with self._slot(program, limits.seconds, check_wanted, preload=preload) as slot:
            process, folder = slot.process, slot.folder
            folder.describe(dict.fromkeys(_JOB_FIELDS, ""))
            slot.start(program, limits)
            while (ended := process.wait(_POLL_INTERVAL)) is None:
                check_wanted()
            try:
                self._check_exit(ended, program, folder, limits)
            except (Ungradable, RetryAsked, Interrupted) as fault:
                raise WorkerFault(f"{meaning} {fault}") from None
            remarks = folder.written(folder.result) if program.python else None
        return list(json.loads(remarks or "[]"))

    def _grade(self, source: Source, stopping: threading.Event) -> Outcome:
        submission, began = source.submission, time.monotonic()
        program = self.grader.program(submission)

        def check_wanted(*_: int) -> None:
            if stopping.is_set() or source.lost:
                raise Abandoned

        usual = self.launcher.limits
        seconds = _limits_for(submission, usual, 0).seconds
        with self._slot(program, seconds, check_wanted, preload=True) as slot:
            process, folder = slot.process, slot.folder
            paths = folder.paths_for(file.name for file in submission.files)
            for file in submission.files:
                source.fetch(file, paths[file.name], check_wanted)
            folder.describe({name: getattr(submission, name) for name in _JOB_FIELDS})
            source.downloaded()
            check_wanted()
            prepared_in = time.monotonic() - began
            limits = _limits_for(submission, usual, prepared_in)
            script_before = self._check_script(program)
            slot.start(program, limits)
            source.started()
            with _after_start():
                ended = _monitor(process, folder, source, stopping)
            if ended.kill_reason == "time_limit" and limits != usual:
                _require_prompt_start(prepared_in, limits)
            try:
                self._check_exit(ended, program, folder, limits)
                source.ended()
                with _after_start():
                    result = verdict.result_of(ended, program, folder)
                    outcome = Outcome(result, verdict.private_result_of(folder))
            except Ungradable as fault:
                outcome = Outcome(fault, fault.private)
            with _after_start():
                if program.script and script_before:
                    failed = isinstance(outcome.result, Ungradable)
                    program.script.require_unedited(script_before, failed=failed)
                return _with_files(outcome, ended, program, folder)

    def _check_exit(self, ended: JobExit, program: Program, folder: Folder, limits: Limits) -> None:
        if self.launcher.sandbox and not folder.has_progress():
            cause = verdict.last_error_line(ended)
            raise WorkerFault(f"The sandbox did not start the job. {cause}".strip())
        # Even a clean exit is checked, because a grader may take such trouble for a wrong answer.
        with _after_start():
            folder.check()
            program.check()
            subprocess.run(["/bin/sh", "-c", ""], env={}, check=False)  # Can processes start?
        try:
            verdict.require_clean(ended, program, folder, limits)
        except (Ungradable, Interrupted) as fault:
            if program.python and folder.loading.exists():
                raise WorkerFault(f"The grader does not load. {fault}") from None
            if program.lacks and isinstance(fault, Ungradable) and fault.reason == "bad_submission":
                raise WorkerFault(program.lacks) from None
            raise


@contextmanager
def _own_errors() -> Iterator[None]:
    try:
        yield
    except (OSError, ClientError) as error:
        raise WorkerFault(str(error)) from None


@contextmanager
def _after_start() -> Iterator[None]:
    try:
        yield
    except (OSError, WorkerFault) as error:
        raise Interrupted(str(error)) from None


def _with_files(outcome: Outcome, ended: JobExit, program: Program, folder: Folder) -> Outcome:
    notes, private_notes = list(folder.notes), list[str]()
    files = folder.attached(folder.result_files, notes)
    private_files = folder.attached(folder.private_files, private_notes)
    hides_stderr = program.private_warnings and not isinstance(outcome.result, Ungradable)
    for name, data, is_private in (
        ("stdout.txt", ended.stdout, program.private_output),
        ("stderr.txt", ended.stderr, program.private_output or hides_stderr),
    ):
        if data:
            (private_files if is_private else files).setdefault(name, data)
    for lines, sent in ((notes, files), (private_notes, private_files)):
        if lines:
            sent["worker-notes.txt"] = "".join(f"{line}\n" for line in lines).encode()
    # The server has one set of names for both kinds.
    for name in files.keys() & private_files.keys():
        private_files[f"private/{name}"[:255]] = private_files.pop(name)
    private_files = {name: data for name, data in private_files.items() if name not in files}
    return replace(outcome, files=files, private_files=private_files)


def _limits_for(submission: Submission, limits: Limits, prepared_in: float) -> Limits:
    if not (submission.deadline and submission.leased):
        return limits
    # Stop just before the queue's own limit, so that the job ends with a reason.
    left = submission.deadline - submission.leased - prepared_in
    return replace(limits, seconds=min(limits.seconds, max(left - 1, left / 2, 0.1)))


def _require_prompt_start(prepared_in: float, limits: Limits) -> None:
    if prepared_in > max(_USUAL_PREPARATION, limits.seconds / 10):
        raise Interrupted(f"It ran out of time, after {prepared_in:.0f} s went on starting it.")


def _monitor(
    process: JobProcess, folder: Folder, source: Source, stopping: threading.Event
) -> JobExit:
    while True:
        ended = process.wait(_POLL_INTERVAL)
        for name, state in folder.new_tasks():
            if stopping.is_set() or not source.task(name, state):
                break
        if ended:
            return ended
        if stopping.is_set() or source.lost:
            # The job may have ended while its progress was sent.
            if ended := process.wait(0):
                return ended
            raise Abandoned
