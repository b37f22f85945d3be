"""Runs one job, from its lease to its result."""

import logging
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

from checkerq.client import Client, ClientError, Lease, LeaseLost, Refused
from checkerq.worker import verdict
from checkerq.worker.faults import Ungradable, WorkerFault
from checkerq.worker.folder import Folder
from checkerq.worker.graders import Grader, Program
from checkerq.worker.process import JobExit, JobProcess, Limits
from checkerq.worker.sandbox import Sandbox

log = logging.getLogger("checkerq.worker")

_POLL_INTERVAL = 0.1
_JOB_FIELDS = ("id", "queue", "type", "payload", "owner")
_BAD_RESULT_STATUSES = (400, 413)


class _Abandoned(Exception):
    """The worker is stopping, or the lease is lost."""


@dataclass(frozen=True)
class Runner:
    grader: Grader
    limits: Limits
    environment: Mapping[str, str]
    sandbox: Sandbox | None = None

    def self_test(self) -> None:
        """Raises WorkerFault unless the sandbox starts and the grader loads."""
        program = self.grader.test_program()
        try:
            with JobProcess() as process, Folder(process.folder) as folder:
                folder.describe(dict.fromkeys(_JOB_FIELDS, ""))
                self._start(process, folder, program, self.limits)
                while (ended := process.wait(_POLL_INTERVAL)) is None:
                    pass
                self._check_exit(ended, program, folder, self.limits)
        except (Ungradable, OSError) as fault:
            raise WorkerFault(f"The grader does not load. {fault}") from None

    def run(self, client: Client, lease: Lease, stopping: threading.Event) -> None:
        output: dict[str, bytes] = {}
        try:
            try:
                _report(lease, self._grade(client, lease, stopping, output), output)
                outcome = "SUCCESS"
            except Ungradable as fault:
                _report(lease, fault, output)
                outcome = f"ERROR ({fault.reason}): {fault}"
        except LeaseLost as loss:
            outcome = f"result dropped: {loss}"
        except _Abandoned:
            outcome = f"dropped ({lease.lost})" if lease.lost else "handed back"
            lease.hand_back()
        except (WorkerFault, OSError, ClientError) as fault:
            lease.hand_back(str(fault))
            outcome = f"handed back as a failure: {fault}"
        log.info("%s %s %s", lease.submission.queue, lease.submission.id, outcome)

    def _grade(
        self, client: Client, lease: Lease, stopping: threading.Event, output: dict[str, bytes]
    ) -> object:
        submission, began = lease.submission, time.monotonic()
        program = self.grader.program(submission)

        def check_wanted(*_: int) -> None:
            if stopping.is_set() or lease.lost:
                raise _Abandoned

        with JobProcess() as process, Folder(process.folder) as folder:
            for file in submission.files:
                client.download_to(file, folder.path_for(file.name), progress=check_wanted)
            folder.describe({name: getattr(submission, name) for name in _JOB_FIELDS})
            lease.progress("DOWNLOADED")
            lease.progress("STARTED")
            limits = self.limits
            if submission.deadline and submission.leased:
                # Stop just before the queue's own limit, so that the job ends with a reason.
                left = submission.deadline - submission.leased - (time.monotonic() - began)
                limits = replace(limits, seconds=min(limits.seconds, max(left - 1, left / 2, 0.1)))
            self._start(process, folder, program, limits)
            ended = _monitor(process, folder, lease, stopping)
            streams = {"stdout.txt": ended.stdout, "stderr.txt": ended.stderr}
            output.update({name: data for name, data in streams.items() if data})
            if stopping.is_set() and ended.status != 0:
                # A service manager signals the job along with the worker.
                raise _Abandoned
            self._check_exit(ended, program, folder, limits)
            lease.progress("ENDED")
            return verdict.result_of(ended, program, folder)

    def _start(self, process: JobProcess, folder: Folder, program: Program, limits: Limits) -> None:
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
        verdict.require_clean(ended, program, folder, limits)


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
            raise _Abandoned


def _report(lease: Lease, result: object, output: Mapping[str, bytes]) -> None:
    try:
        if isinstance(result, Ungradable):
            lease.fail({"reason": result.reason, "error": str(result)}, output)
        else:
            lease.succeed(result, output)
    except Refused as refusal:
        if refusal.status not in _BAD_RESULT_STATUSES:
            raise
        if refusal.status == 413 and output:
            # A server that keeps no files, or only small ones, still gets the grade.
            _report(lease, result, {})
        else:
            raise Ungradable("bad_result", f"The server refused the result: {refusal}") from None
