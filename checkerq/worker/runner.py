"""One job, from its lease to its result."""

import logging
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

from checkerq.client import Client, ClientError, Lease, LeaseLost, Refused
from checkerq.worker import verdict
from checkerq.worker.faults import Trouble, Ungradable
from checkerq.worker.folder import Folder
from checkerq.worker.graders import Grader, Program
from checkerq.worker.process import Ending, JobProcess, Limits
from checkerq.worker.sandbox import Sandbox, wrapped

log = logging.getLogger("checkerq.worker")

_TICK = 0.1
_DESCRIBED = ("id", "queue", "type", "payload", "owner")
_UNFIT = (400, 413)


class _Abandoned(Exception):
    """The worker is stopping, or the lease is lost."""


@dataclass(frozen=True)
class Runner:
    grader: Grader
    limits: Limits
    environment: Mapping[str, str]
    sandbox: Sandbox | None = None

    def try_out(self) -> None:
        """Raises Trouble unless the sandbox starts and the grader loads."""
        program = self.grader.trial()
        try:
            with JobProcess() as process, Folder(process.folder) as folder:
                folder.describe(dict.fromkeys(_DESCRIBED, ""))
                self._start(process, folder, program, self.limits)
                while (ending := process.wait(_TICK)) is None:
                    pass
                self._require_clean(ending, program, folder, self.limits)
        except (Ungradable, OSError) as fault:
            raise Trouble(f"The grader does not load. {fault}") from None

    def run(self, client: Client, lease: Lease, stopping: threading.Event) -> None:
        output: dict[str, bytes] = {}
        try:
            try:
                _deliver(lease, self._grade(client, lease, stopping, output), output)
                outcome = "SUCCESS"
            except Ungradable as fault:
                _deliver(lease, fault, output)
                outcome = f"ERROR ({fault.reason}): {fault}"
        except LeaseLost as loss:
            outcome = f"result dropped: {loss}"
        except _Abandoned:
            outcome = f"dropped ({lease.lost})" if lease.lost else "handed back"
            lease.hand_back()
        except (Trouble, OSError, ClientError) as trouble:
            lease.hand_back(str(trouble))
            outcome = f"handed back as a failure: {trouble}"
        log.info("%s %s %s", lease.submission.queue, lease.submission.id, outcome)

    def _grade(
        self, client: Client, lease: Lease, stopping: threading.Event, output: dict[str, bytes]
    ) -> object:
        submission, began = lease.submission, time.monotonic()
        program = self.grader.program(submission)
        with JobProcess() as process, Folder(process.folder) as folder:
            for file in submission.files:
                folder.save(file.name, client.download(file))
            folder.describe({name: getattr(submission, name) for name in _DESCRIBED})
            lease.progress("DOWNLOADED")
            lease.progress("STARTED")
            limits = self.limits
            if submission.deadline and submission.leased:
                # Just inside the queue's own limit, so that it ends with a reason and not a lapse.
                left = submission.deadline - submission.leased - (time.monotonic() - began)
                limits = replace(limits, seconds=min(limits.seconds, max(left - 1, left / 2, 0.1)))
            self._start(process, folder, program, limits)
            ending = _attend(process, folder, lease, stopping)
            streams = {"stdout.txt": ending.stdout, "stderr.txt": ending.stderr}
            output.update({name: data for name, data in streams.items() if data})
            if stopping.is_set() and ending.status != 0:
                # A service manager signals the job along with the worker.
                raise _Abandoned
            self._require_clean(ending, program, folder, limits)
            lease.progress("ENDED")
            return verdict.result_of(ending, program, folder)

    def _start(self, process: JobProcess, folder: Folder, program: Program, limits: Limits) -> None:
        prefix = wrapped(self.sandbox, folder, program.reads) if self.sandbox else []
        variables = {**self.environment, **folder.variables()}
        process.start([*prefix, *program.argv], variables, folder.work, folder.payload, limits)

    def _require_clean(
        self, ending: Ending, program: Program, folder: Folder, limits: Limits
    ) -> None:
        if self.sandbox and not folder.has_progress():
            raise Trouble(
                f"The sandbox did not start the job. {verdict.last_words(ending)}".strip()
            )
        verdict.require_clean(ending, program, folder, limits)


def _attend(process: JobProcess, folder: Folder, lease: Lease, stopping: threading.Event) -> Ending:
    while True:
        ending = process.wait(_TICK)
        for name, state in folder.new_tasks():
            if stopping.is_set() or not lease.progress("TASK", name, state):
                break
        if ending:
            return ending
        if stopping.is_set() or lease.lost:
            raise _Abandoned


def _deliver(lease: Lease, result: object, output: Mapping[str, bytes]) -> None:
    try:
        if isinstance(result, Ungradable):
            lease.fail({"reason": result.reason, "error": str(result)}, output)
        else:
            lease.succeed(result, output)
    except Refused as refusal:
        if refusal.status not in _UNFIT:
            raise
        if refusal.status == 413 and output:
            # A server that keeps no files, or only small ones, still gets the grade.
            _deliver(lease, result, {})
        else:
            raise Ungradable("bad_result", f"The server refused the result: {refusal}") from None
