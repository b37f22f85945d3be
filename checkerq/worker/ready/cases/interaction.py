"""An answer and a validator that talk to each other."""

import os
import select
from collections.abc import Sequence
from contextlib import ExitStack

from checkerq.worker.job import Job
from checkerq.worker.ready import answers
from checkerq.worker.ready.cases import validators
from checkerq.worker.ready.cases.validators import ACCEPT_STATUS, Tool
from checkerq.worker.runs.records import Request, Run


def interact(
    job: Job, request: Request, validator: Tool, arguments: Sequence[object], seconds: float
) -> tuple[Run | None, int]:
    """Return the run and the validator's status. There is no run if the validator rejected first.

    This process holds both ends of each pipe. So neither side sees the end of its input until the
    other is known to have exited, and it is clear which one exited first.
    """
    with ExitStack() as stack:

        def pipe() -> tuple[int, ExitStack, int]:
            reading, writing = os.pipe()
            stack.callback(os.close, reading)
            closer = stack.enter_context(ExitStack())
            closer.callback(os.close, writing)
            # The answer may be another user, and may open /dev/stdin or /dev/stdout.
            os.fchmod(reading, 0o666)
            return reading, closer, writing

        from_answer, answers_end, to_validator = pipe()
        from_validator, validators_end, to_answer = pipe()
        process = validator.start(arguments, from_answer, to_answer)
        stack.callback(process.kill)
        stack.callback(os.close, exited := os.pidfd_open(process.pid))
        running = stack.enter_context(answers.start(job, request, from_validator, to_validator))
        if exited in select.select([exited, running.fileno()], [], [])[0]:
            if process.wait() != ACCEPT_STATUS:
                running.stop()
                running.wait()
                return None, process.returncode
            validators_end.close()
            _discard(from_answer, until=running.fileno())
        run = running.wait()
        answers_end.close()
        if process.returncode is None:
            _discard(from_validator, until=exited, seconds=seconds)
        return run, validators.status_of(process, 0.1)


def _discard(pipe: int, until: int, seconds: float | None = None) -> None:
    """Keep a pipe from filling up once its reader has gone."""
    while select.select([pipe, until], [], [], seconds)[0] == [pipe]:
        os.read(pipe, 1 << 16)
