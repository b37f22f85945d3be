"""Finds out whether a suite's Python process ended suddenly inside the answer's code.

An exit status cannot tell that from a crash of the tests themselves, but the stack can.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from checkerq.worker.ready.report import clip
from checkerq.worker.runs.records import Request, Run

STARTUP = Path(__file__).resolve().parent / "inside/startup"
"""A watched run reads this folder, so it must be among its grader's files."""
_LOG = ".checkerq-crash"
_MAX_BYTES = 1 << 20
# An illegal instruction or a bus error may be the machine's fault, so they are left out.
_CAUSES = {
    "os._exit": "called os._exit",
    "Segmentation fault": "crashed with a segmentation fault",
    "Aborted": "aborted",
}
_DUMP = re.compile(
    rf"Fatal Python error: ({'|'.join(map(re.escape, _CAUSES))})\n"
    r"(?:.*\n)*?(?:Current thread|Stack) .*\n((?:  File .*\n)+)"
)
_FRAME = re.compile(r'  File "(.*)", line (\d+)')
# A crash inside importlib is a library that fails to load, so that one is not passed over.
_STANDARD_LIBRARY = re.compile(r"/lib(64)?/python\d[^/]*/(?!(site|dist)-packages/)|<frozen (?!imp)")
_PACKAGE = re.compile(r"/(site|dist)-packages/")


def watched(request: Request) -> Request:
    """The same run, with `inside/startup/sitecustomize.py` loaded into its Python processes."""
    search = filter(None, [str(STARTUP), request.env.get("PYTHONPATH")])
    env = {
        "PYTHONPATH": os.pathsep.join(search),
        "CHECKERQ_CRASH_LOG": str(Path(request.seen_at or request.folder, _LOG)),
    }
    return replace(request, env={**request.env, **env}, reads=[*request.reads, str(STARTUP)])


def in_answer(run: Run, folder: Path, submitted: Sequence[Path]) -> str | None:
    """What to tell the learner, if the answer ended a watched run in `folder`."""
    logged = b""
    if (log := folder / _LOG).is_file():
        with log.open("rb") as file:
            logged = file.read(_MAX_BYTES)
    names = {file.name for file in submitted}
    # pytest sends the stack of a crash to stderr instead.
    for output in (logged, run.stderr[-_MAX_BYTES:]):
        # Only the last is read, as the suite went on after any other.
        dump = _DUMP.match(clip(output[output.rfind(b"Fatal Python error") :], _MAX_BYTES))
        if dump and (place := _place_in(names, _FRAME.findall(dump[2]))):
            return f"Your code {_CAUSES[dump[1]]} at {place}, which stopped the tests."
    return None


def _place_in(names: set[str], stack: list[tuple[str, str]]) -> str | None:
    """The innermost frame outside the standard library must be the answer's, called by tests."""
    frames = [
        (Path(path).name if not _PACKAGE.search(path) else None, line)
        for path, line in stack
        if not _STANDARD_LIBRARY.search(path) and Path(path).parent != STARTUP
    ]
    # If the outermost is the answer's too, it ran as a program of its own, and stopped no test.
    if not frames or frames[0][0] not in names or frames[-1][0] in names:
        return None
    return f"line {frames[0][1]} of {frames[0][0]}"
