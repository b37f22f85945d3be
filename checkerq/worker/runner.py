"""Runs one job, or the worker's self-test."""

import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from checkerq.client import Client, ClientError, File, Lease, Refused, Submission
from checkerq.worker import verdict
from checkerq.worker.faults import Abandoned, Interrupted, RetryAsked, Ungradable, WorkerFault
from checkerq.worker.folder import Folder
from checkerq.worker.graders import Grader, Program
from checkerq.worker.process import JobExit, JobProcess, Limits
from checkerq.worker.sandbox import Sandbox

_POLL_INTERVAL = 0.1
_JOB_FIELDS = ("id", "queue", "type", "payload", "owner")
_USUAL_PREPARATION = 5.0
"""Seconds. If starting a job takes longer, the worker has used up time that was the job's."""


@dataclass(frozen=True)
class Runner:
    grader: Grader
    limits: Limits
    environment: Mapping[str, str]
    sandbox: Sandbox | None = None
    check: Program | None = None
    """The operator's own test of what the grader needs."""

    def self_test(self, stopping: threading.Event) -> None:
        """Raises WorkerFault unless a job can be started, the grader loads and `check` passes."""
        with _own_errors():
            self._test(self.grader.test_program(), "The grader does not load.", stopping)
            self._run_check(stopping)

    def grade(
        self, client: Client, lease: Lease, stopping: threading.Event, output: dict[str, bytes]
    ) -> object:
        """Return the result, or the Ungradable that says why there is none."""
        try:
            with _own_errors():
                result = self._grade(client, lease, stopping, output)
        except (Ungradable, RetryAsked) as fault:
            # The submission is blamed only if the worker is still in order.
            with _after_start():
                self.self_test(stopping)
            if isinstance(fault, RetryAsked):
                raise
            return fault
        with _after_start():
            self._run_check(stopping)
        return result

    def _run_check(self, stopping: threading.Event) -> None:
        if self.check:
            self._test(self.check, "The --check command fails.", stopping)

    def _test(self, program: Program, meaning: str, stopping: threading.Event) -> None:
        with JobProcess() as process, Folder(process.folder) as folder:
            folder.describe(dict.fromkeys(_JOB_FIELDS, ""))
            self._start(process, folder, program, self.limits)
            while (ended := process.wait(_POLL_INTERVAL)) is None:
                if stopping.is_set():
                    raise Abandoned
            try:
                self._check_exit(ended, program, folder, self.limits)
            except (Ungradable, RetryAsked, Interrupted) as fault:
                raise WorkerFault(f"{meaning} {fault}") from None

    def _grade(
        self, client: Client, lease: Lease, stopping: threading.Event, output: dict[str, bytes]
    ) -> object:
        submission, began = lease.submission, time.monotonic()
        program = self.grader.program(submission)

        def check_wanted(*_: int) -> None:
            if stopping.is_set() or lease.lost:
                raise Abandoned

        with JobProcess() as process, Folder(process.folder) as folder:
            for file in submission.files:
                _download(client, submission, file, folder.path_for(file.name), check_wanted)
            folder.describe({name: getattr(submission, name) for name in _JOB_FIELDS})
            lease.progress("DOWNLOADED")
            if not lease.progress("STARTED"):
                # If the server had not heard of the start, a job that kills workers would not end.
                lease.renew()
            check_wanted()
            prepared_in = time.monotonic() - began
            limits = _limits_for(submission, self.limits, prepared_in)
            self._start(process, folder, program, limits)
            with _after_start():
                ended = _monitor(process, folder, lease, stopping)
            streams = {"stdout.txt": ended.stdout, "stderr.txt": ended.stderr}
            output.update({name: data for name, data in streams.items() if data})
            if ended.kill_reason == "time_limit" and limits != self.limits:
                _require_prompt_start(prepared_in, limits)
            self._check_exit(ended, program, folder, limits)
            lease.progress("ENDED")
            with _after_start():
                return verdict.result_of(ended, program, folder)

    def _start(self, process: JobProcess, folder: Folder, program: Program, limits: Limits) -> None:
        folder.check()
        program.check()
        if program.python:
            folder.loading.touch()
        argv = program.argv
        if self.sandbox:
            # A blank line of progress proves that the sandbox started, even if the grader fails.
            announce = ["/bin/sh", "-c", 'echo >>"$0" && exec "$@"', str(folder.progress)]
            argv = [*self.sandbox.prefix(folder, program.reads), *announce, *argv]
        variables = {**self.environment, **folder.variables()}
        process.start(argv, variables, folder.work, folder.payload, limits)

    def _check_exit(self, ended: JobExit, program: Program, folder: Folder, limits: Limits) -> None:
        if self.sandbox and not folder.has_progress():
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


def _download(
    client: Client, submission: Submission, file: File, path: Path, progress: Callable[..., None]
) -> None:
    try:
        client.download_to(file, path, progress=progress)
    except Refused as refusal:
        if refusal.code != "link_expired":
            raise
        with_new_links = {one.name: one for one in client.get(submission.id).files}
        client.download_to(with_new_links.get(file.name, file), path, progress=progress)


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
    process: JobProcess, folder: Folder, lease: Lease, stopping: threading.Event
) -> JobExit:
    while True:
        ended = process.wait(_POLL_INTERVAL)
        for name, state in folder.new_tasks():
            if stopping.is_set() or not lease.progress("TASK", name, state):
                break
        if ended:
            return ended
        if stopping.is_set() or lease.lost:
            # The job may have ended while its progress was sent.
            if ended := process.wait(0):
                return ended
            raise Abandoned
