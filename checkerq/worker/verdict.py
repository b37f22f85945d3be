"""Decides what a job's exit means. Only a clean exit with a result is a grade."""

import signal
from contextlib import suppress

import msgspec

from checkerq.worker.faults import TRY_AGAIN_STATUS, Ungradable, WorkerFault
from checkerq.worker.folder import Folder
from checkerq.worker.graders import Program
from checkerq.worker.process import JobExit, Limits

_MAX_DESCRIPTION = 2000


class _Fault(msgspec.Struct):
    reason: str
    error: str


def require_clean(ended: JobExit, program: Program, folder: Folder, limits: Limits) -> None:
    if ended.kill_reason == "time_limit":
        raise Ungradable("time_limit", f"The job ran for more than {limits.seconds:.4g} seconds.")
    if ended.kill_reason == "output_limit":
        raise Ungradable("output_limit", f"The job printed more than {limits.output} bytes.")
    # A machine that shuts down sends SIGTERM to every process.
    if ended.kill_reason or ended.status == -signal.SIGTERM:
        raise WorkerFault("The job was stopped from outside.")
    if ended.status == 0:
        return
    fault = _fault_in(folder) if program.python else None
    if ended.status == TRY_AGAIN_STATUS:
        asked = f"Asked to try again. {last_error_line(ended)}".strip()
        raise WorkerFault(fault.error if fault else asked)
    if fault:
        raise Ungradable(fault.reason, fault.error)
    if ended.status == -signal.SIGXFSZ:
        raise Ungradable("file_limit", f"The job wrote a file of over {limits.file_size} bytes.")
    how = f"exited with status {ended.status}"
    if ended.status < 0:
        how = f"was killed by signal {-ended.status} ({signal.strsignal(-ended.status)})"
    raise Ungradable("crashed", f"The job {how}. {last_error_line(ended)}".strip())


def result_of(ended: JobExit, program: Program, folder: Folder) -> object:
    data = folder.written_result()
    if data is None and not program.python:
        data = ended.long_json or ended.stdout
    try:
        result = msgspec.json.decode(data) if data and data.strip() else None
    except (ValueError, RecursionError) as error:
        raise Ungradable("bad_result", f"The result is not JSON: {error}.") from None
    if result is None:
        raise Ungradable("no_result", "The job ended without giving a result.")
    return result


def last_error_line(ended: JobExit) -> str:
    return ended.stderr.decode(errors="replace").strip().rpartition("\n")[2][-300:]


def _fault_in(folder: Folder) -> _Fault | None:
    with suppress(ValueError, RecursionError):
        fault = msgspec.json.decode(folder.written_result() or b"", type=_Fault)
        return _Fault(fault.reason[:64], fault.error[:_MAX_DESCRIPTION])
    return None
