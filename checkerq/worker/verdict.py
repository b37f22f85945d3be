"""What a job's ending means. Only a clean exit with a result is a grade."""

import signal
from contextlib import suppress

import msgspec

from checkerq.worker.faults import TRY_AGAIN_STATUS, Trouble, Ungradable
from checkerq.worker.folder import Folder
from checkerq.worker.graders import Program
from checkerq.worker.process import Ending, Limits

_MAX_DESCRIPTION = 2000


class _Fault(msgspec.Struct):
    reason: str
    error: str


def require_clean(ending: Ending, program: Program, folder: Folder, limits: Limits) -> None:
    if ending.cut == "time_limit":
        raise Ungradable(ending.cut, f"The job ran for more than {limits.seconds:.4g} seconds.")
    if ending.cut == "output_limit":
        raise Ungradable(ending.cut, f"The job printed more than {limits.output} bytes.")
    # A machine that shuts down sends this to every process.
    if ending.cut or ending.status == -signal.SIGTERM:
        raise Trouble("The job was stopped from outside.")
    if ending.status == 0:
        return
    fault = _fault_in(folder) if program.python else None
    if ending.status == TRY_AGAIN_STATUS:
        raise Trouble(fault.error if fault else f"Asked to try again. {last_words(ending)}".strip())
    if fault:
        raise Ungradable(fault.reason, fault.error)
    if ending.status == -signal.SIGXFSZ:
        raise Ungradable("file_limit", f"The job wrote a file of over {limits.file_size} bytes.")
    how = f"exited with status {ending.status}"
    if ending.status < 0:
        how = f"was killed by signal {-ending.status} ({signal.strsignal(-ending.status)})"
    raise Ungradable("crashed", f"The job {how}. {last_words(ending)}".strip())


def result_of(ending: Ending, program: Program, folder: Folder) -> object:
    data = folder.written_result()
    if data is None and not program.python:
        data = ending.stdout
    try:
        result = msgspec.json.decode(data) if data and data.strip() else None
    except (ValueError, RecursionError) as error:
        raise Ungradable("bad_result", f"The result is not JSON: {error}.") from None
    if result is None:
        raise Ungradable("no_result", "The job ended without giving a result.")
    return result


def last_words(ending: Ending) -> str:
    return ending.stderr.decode(errors="replace").strip().rpartition("\n")[2][-300:]


def _fault_in(folder: Folder) -> _Fault | None:
    with suppress(ValueError, RecursionError):
        fault = msgspec.json.decode(folder.written_result() or b"", type=_Fault)
        return _Fault(fault.reason[:64], fault.error[:_MAX_DESCRIPTION])
    return None
