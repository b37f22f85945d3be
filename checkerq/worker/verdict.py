"""Decides what a job's exit means. Only a clean exit with a result is a grade."""

import logging
import signal
from contextlib import suppress
from typing import NoReturn

import msgspec

from checkerq.worker import json_text
from checkerq.worker.faults import (
    MACHINE_FAULT,
    TOOLCHAIN_FAULT,
    TRY_AGAIN_STATUS,
    Interrupted,
    NoToolchain,
    RetryAsked,
    Ungradable,
)
from checkerq.worker.folder import Folder
from checkerq.worker.graders import Program
from checkerq.worker.process import JobExit, Limits
from checkerq.worker.supervisor import MAX_PRINTED_RESULT_BYTES

log = logging.getLogger("checkerq.worker")

_MAX_DESCRIPTION = 2000
_WITHHELD = "The grader failed, and only staff can read why."
# A machine that shuts down sends SIGTERM to every process, and one without memory sends SIGKILL.
# A shell or a sandbox reports a signal as 128 plus its number.
_STOPPED_STATUSES = {-signal.SIGTERM, -signal.SIGKILL, 128 + signal.SIGTERM, 128 + signal.SIGKILL}
_NO_PROGRAM_STATUSES = {126, 127}


class _Fault(msgspec.Struct):
    reason: str
    error: str


def require_clean(ended: JobExit, program: Program, folder: Folder, limits: Limits) -> None:
    if ended.trouble:
        raise Interrupted(ended.trouble)
    if ended.kill_reason == "memory_limit":
        raise Ungradable("memory_limit", f"The job used more than {limits.memory} bytes of memory.")
    if ended.kill_reason == "time_limit":
        raise Ungradable("time_limit", f"The job ran for more than {limits.seconds:.4g} seconds.")
    if ended.kill_reason == "output_limit":
        raise Ungradable("output_limit", f"The job printed more than {limits.output} bytes.")
    if ended.kill_reason or ended.status in _STOPPED_STATUSES:
        raise Interrupted("The job was stopped from outside.")
    if ended.status == 0:
        return
    try:
        _raise_failure(ended, program, folder, limits)
    except (Ungradable, RetryAsked, Interrupted, NoToolchain) as failure:
        if not program.private_errors:
            raise
        # A job that is handed back has no private result, so the log is the only place for this.
        log.warning("A private error: %s", failure)
        if isinstance(failure, Ungradable):
            raise Ungradable(failure.reason, _WITHHELD, {"error": str(failure)}) from None
        raise type(failure)(_WITHHELD) from None


def _raise_failure(ended: JobExit, program: Program, folder: Folder, limits: Limits) -> NoReturn:
    """The text may quote what the job printed or raised."""
    fault = _fault_in(folder) if program.python else None
    if ended.status == TRY_AGAIN_STATUS:
        asked = f"Asked to try again. {last_error_line(ended)}".strip()
        raise RetryAsked(fault.error if fault else asked)
    if fault and fault.reason == MACHINE_FAULT:
        raise Interrupted(fault.error)
    if fault and fault.reason == TOOLCHAIN_FAULT:
        raise NoToolchain(fault.error)
    if fault:
        raise Ungradable(fault.reason, fault.error)
    if ended.status == -signal.SIGXFSZ:
        raise Ungradable("file_limit", f"The job wrote a file of over {limits.file_size} bytes.")
    how = f"exited with status {ended.status}"
    if ended.status < 0:
        how = f"was killed by signal {-ended.status} ({signal.strsignal(-ended.status)})"
    description = f"The job {how}. {last_error_line(ended)}".strip()
    if ended.status in _NO_PROGRAM_STATUSES:
        raise Interrupted(description)
    raise Ungradable("crashed", description)


def result_of(ended: JobExit, program: Program, folder: Folder) -> object:
    data = folder.written(folder.result)
    if data is None and not program.python:
        if ended.stdout_size > MAX_PRINTED_RESULT_BYTES:
            size = f"{ended.stdout_size} bytes were printed"
            raise Ungradable("bad_result", f"The result is too large: {size}.")
        data = ended.whole_stdout or ended.stdout
    if (result := json_text.decode(data or b"")) is None:
        raise Ungradable("no_result", "The job ended without giving a result.")
    return result


def private_result_of(folder: Folder) -> object:
    what = "The private result"
    return json_text.decode(folder.written(folder.private, what) or b"", what)


def last_error_line(ended: JobExit) -> str:
    return ended.stderr.decode(errors="replace").strip().rpartition("\n")[2][-300:]


def _fault_in(folder: Folder) -> _Fault | None:
    with suppress(ValueError, RecursionError):
        fault = msgspec.json.decode(folder.written(folder.result) or b"", type=_Fault)
        return _Fault(fault.reason[:64], fault.error[:_MAX_DESCRIPTION])
    return None
