"""The job's own process, for a grader written in Python. Its arguments come from `graders`."""

from __future__ import annotations

import errno
import importlib
import json
import os
import sys
import time
from functools import cache, partial
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

from checkerq.worker.faults import (
    MACHINE_FAULT,
    TOOLCHAIN_FAULT,
    TRY_AGAIN_STATUS,
    CannotRun,
    NoToolchain,
    Ungradable,
    WorkerFault,
)
from checkerq.worker.job import Job, TryAgain, plain
from checkerq.worker.layout import Layout

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import NoReturn

_IMPORTED_LATE = {
    *("ast", "base64", "copy", "dataclasses", "dis", "inspect", "linecache", "opcode", "struct"),
    *("textwrap", "token", "tokenize", "traceback", "typing", "weakref"),
}
"""Standard modules that a job may need after its grader's folders have been put on the path."""
_MACHINE_ERRORS = {errno.ENOSPC, errno.EDQUOT, errno.ENFILE, errno.EAGAIN, errno.EIO, errno.ESTALE}
_FILE_CLOCK_LAG = 0.02
"""Files get their times from a clock that moves in ticks."""


def main(layout: Layout, mode: str, folder: str, module: str, name: str, *extra: str) -> int:
    # This is read first, because a grader may change the environment.
    job, began = _job(layout), time.time()
    try:
        function = getattr(load(folder, module), name)
        if not callable(function):
            raise TypeError(f"{name} is not a function")
        layout.loading.unlink()
        if mode == "load":
            return 0
        if mode == "evalai":
            from checkerq.worker import evalai

            function = partial(evalai.call, function)
        report, status = _encode(function(job, *extra)), 0
    except BaseException as error:
        if not isinstance(error, Ungradable | WorkerFault):
            sys.__excepthook__(type(error), error, error.__traceback__)
        broken = _broken_module(error, folder, layout, began)
        report, status = json.dumps(_fault(broken or error)), 1
        if isinstance(error, TryAgain):
            status = TRY_AGAIN_STATUS
    layout.result.write_text(report)
    return status


def _job(layout: Layout) -> Job:
    fields = json.loads(layout.description.read_bytes())
    fields["files"] = {name: Path(path) for name, path in fields["files"].items()}
    deadline = time.monotonic() + float(os.environ["CHECKERQ_TIME_LIMIT"])
    return Job._of(**fields, _layout=layout, _deadline=deadline)


@cache
def load(folder: str, module: str) -> object:
    """A process that has preloaded the grader finds it in the cache."""
    sys.meta_path.insert(0, _StandardModules())
    if folder:
        sys.path.insert(0, folder)
    if not module.startswith("/"):
        return importlib.import_module(module)
    path = Path(module)
    name = path.parent.name if path.name == "__init__.py" else path.stem
    # The module keeps its name if that is free, so that other modules and pickle can find it.
    if not name.isidentifier() or name in sys.modules or name in _IMPORTED_LATE:
        name = "_grader"
    spec = spec_from_file_location(name, path, loader=SourceFileLoader(name, module))
    assert spec
    assert spec.loader
    sys.modules[name] = loaded = module_from_spec(spec)
    spec.loader.exec_module(loaded)
    return loaded


class _StandardModules:
    """A course on compilers may have an ast.py, which must not replace Python's own."""

    def __init__(self) -> None:
        self._path = list(sys.path)

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, self._path) if name in _IMPORTED_LATE else None


def _encode(result: object) -> str:
    try:
        return json.dumps(result, allow_nan=False, default=plain)
    except (TypeError, ValueError) as error:
        cause = "it holds NaN or an infinity" if "Out of range" in str(error) else error
        raise Ungradable("bad_result", f"The result is not JSON: {cause}.") from None


def _broken_module(
    error: BaseException, folder: str, layout: Layout, began: float
) -> NoToolchain | None:
    """A module that is imported inside the function is not tried by the worker's self-test."""
    if not (isinstance(error, SyntaxError) and error.filename and folder):
        return None
    path = Path(error.filename)
    try:
        # A grader may save an answer among its own files, or compile one under such a name.
        is_own = path.is_relative_to(folder) and not path.is_relative_to(layout.root)
        if is_own and path.stat().st_ctime < began - _FILE_CLOCK_LAG:
            compile(path.read_bytes(), path, "exec")
    except SyntaxError:
        return NoToolchain(f"The grader's {path.name} has a syntax error.")
    except (OSError, ValueError):
        pass
    return None


def _fault(error: BaseException) -> dict[str, str]:
    if isinstance(error, Ungradable):
        return {"reason": error.reason, "error": str(error)}
    if isinstance(error, NoToolchain):
        return {"reason": TOOLCHAIN_FAULT, "error": str(error)}
    if isinstance(error, WorkerFault | CannotRun):
        return {"reason": MACHINE_FAULT, "error": str(error)}
    if isinstance(error, MemoryError):
        return {"reason": "memory_limit", "error": "The job ran out of memory."}
    reason = "exception"
    if isinstance(error, OSError) and error.errno in _MACHINE_ERRORS:
        reason = MACHINE_FAULT
    return {"reason": reason, "error": f"{type(error).__name__}: {error}".removesuffix(": ")}


def run(*arguments: str, layout: Layout) -> NoReturn:
    status = main(layout, *arguments)
    for stream in (sys.__stdout__, sys.__stderr__):
        if stream and not stream.closed:
            stream.flush()
    # A thread that the grader left running must not turn its result into a timeout.
    os._exit(status)


if __name__ == "__main__":
    run(*sys.argv[1:], layout=Layout.of_this_job())
