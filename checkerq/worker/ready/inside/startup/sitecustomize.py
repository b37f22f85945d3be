"""Has a suite's Python process write its stack to a file if it crashes or calls `os._exit`.

Nothing is printed, and the programs that the process starts are left alone, because tests may
compare what those print.
"""

import faulthandler
import importlib
import os
import sys


def _record_sudden_end(path: str) -> None:
    flags, own_pid, real_exit = os.O_WRONLY | os.O_CREAT | os.O_APPEND, os.getpid(), os._exit
    faulthandler.enable(os.open(path, flags, 0o644), all_threads=False)

    def _exit(status: int) -> None:
        try:
            if os.getpid() == own_pid:
                # It is opened again, because the program may have closed every descriptor.
                log = os.open(path, flags, 0o644)
                os.write(log, b"Fatal Python error: os._exit\n\n")
                faulthandler.dump_traceback(log, all_threads=False)
        finally:
            real_exit(status)

    os._exit = _exit  # type: ignore[assignment]


def _step_aside() -> None:
    """Put the paths back as they were, and load the `sitecustomize` that this one hides."""
    here = __file__.rpartition(os.sep)[0]
    others = [path for path in os.environ.pop("PYTHONPATH", "").split(os.pathsep) if path != here]
    if others:
        os.environ["PYTHONPATH"] = os.pathsep.join(others)
    sys.path.remove(here)
    own = sys.modules.pop(__name__)
    try:
        importlib.import_module(__name__)
    except ImportError:
        sys.modules[__name__] = own


if __name__ == "sitecustomize":
    if "CHECKERQ_CRASH_LOG" in os.environ:
        _record_sudden_end(os.environ.pop("CHECKERQ_CRASH_LOG"))
    _step_aside()
