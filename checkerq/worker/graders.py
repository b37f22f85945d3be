"""Each grader says what program to run for a submission. Its code never runs in the worker."""

import os
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Protocol

from checkerq.client import Submission
from checkerq.worker.faults import WorkerFault
from checkerq.worker.runs.bubblewrap import SYSTEM
from checkerq.worker.scripts import Script, interpreters

CHILD = "checkerq.worker.child"


@dataclass(frozen=True)
class Program:
    argv: Sequence[str]
    reads: Sequence[Path] = ()
    """The paths that a sandbox must let the program read."""
    python: bool = False
    """Whether it is the `child` module, which writes its result or its error to the result file."""
    needs: Sequence[Path] = ()
    """The files without which the program's result cannot be trusted."""
    lacks: str = ""
    """What this worker lacks, and what is to blame if the program calls a submission bad."""
    hides: Sequence[Path] = ()
    """More paths that an answer must not see. It never sees `reads` unless the grader allows it."""
    writes: Sequence[Path] = ()
    private_output: bool = False
    """Whether only staff may read its stdout and stderr."""
    private_warnings: bool = False
    """Whether only staff may read the stderr of a job that gave a grade."""
    private_errors: bool = False
    """Whether only staff may read what it says when it fails."""
    script: Script | None = None

    def check(self) -> None:
        for path in self.needs:
            if not os.access(path, os.R_OK):
                raise WorkerFault(f"{path} is gone, or cannot be read.")


class Grader(Protocol):
    def program(self, submission: Submission) -> Program: ...

    def test_program(self) -> Program:
        """What to run to check the worker, so that a wrong set-up does not fail a submission."""


_FIND_PROGRAMS = """for name; do
    test -x "$(command -v "$name")" && continue
    echo "$name is not there, or is not executable." >&2
    exit 1
done"""


def in_python(mode: str, folder: Path | None, module: str, name: str, *extra: str) -> Program:
    # -P stops a learner's json.py from being imported. -B avoids stale bytecode after an edit.
    python = [sys.executable, "-P", "-B", "-u", "-m", CHILD]
    argv = [*python, mode, str(folder or ""), module, name, *extra]
    needs = [Path(module)] if module.startswith("/") else []
    return Program(argv, [folder] if folder else [], python=True, needs=needs)


class Function:
    def __init__(self, reference: str) -> None:
        module, _, self._name = reference.rpartition(":")
        if not (module and self._name.isidentifier()):
            raise WorkerFault("A function is named like grader.py:grade or package.module:grade.")
        self._module, self._folder = module, None
        self._installed: list[Path] = []
        if module.endswith(".py"):
            if not (path := Path(module).resolve()).is_file():
                raise WorkerFault(f"There is no file {module}.")
            self._module, self._folder = str(path), path.parent
        elif Path(top := module.partition(".")[0]).is_dir() or Path(f"{top}.py").is_file():
            self._folder = Path.cwd()
        else:
            # It may be among Python's packages, which an answer can read.
            self._installed = files_of_module(top)

    def program(self, submission: Submission) -> Program:
        program = in_python("function", self._folder, self._module, self._name)
        return replace(program, hides=self._installed)

    def test_program(self) -> Program:
        program = in_python("load", self._folder, self._module, self._name)
        return replace(program, hides=self._installed)


def files_of_module(name: str) -> list[Path]:
    """Where a top-level module is installed. It is not imported."""
    if not (name.isidentifier() and (spec := find_spec(name))):
        return []
    if spec.submodule_search_locations:
        return list(map(Path, spec.submodule_search_locations))
    compiled = [spec.cached] if spec.cached else []
    return list(map(Path, [spec.origin, *compiled])) if spec.has_location and spec.origin else []


class Command:
    """A command runs in the job's folder, so paths to the worker's own files are made absolute."""

    def __init__(self, words: Sequence[str]) -> None:
        if (found := shutil.which(words[0])) is None:
            raise WorkerFault(f"The command {words[0]} is not there, or is not executable.")
        argv = [str(Path(found).absolute()), *map(_absolute, words[1:])]
        paths = [p for p in map(Path, argv) if p.is_absolute() and os.access(p, os.F_OK)]
        needs = [path for path in paths[1:] if os.access(path, os.R_OK)]
        # A program that was found through PATH is a tool, and not the grader's own script.
        scripts = [p for p in paths[0 if "/" in words[0] else 1 :] if _is_script(p)]
        folders = {path.parent for script in scripts[:1] for path in (script, script.resolve())}
        reads = [*paths, *sorted(folders - {Path("/")})]
        self.as_program = Program(argv, reads, needs=needs, script=Script.of(argv))

    def program(self, submission: Submission) -> Program:
        return self.as_program

    def test_program(self) -> Program:
        # The command cannot be run without a submission, so it is only looked for, as a job would.
        command = self.as_program.argv[0]
        argv = ["/bin/sh", "-c", _FIND_PROGRAMS, "sh", command, *interpreters(command)]
        return replace(self.as_program, argv=argv)


def _is_script(path: Path) -> bool:
    in_system = any(map(path.is_relative_to, SYSTEM)) and path.parent.name in ("bin", "sbin")
    is_python = path.parent == Path(sys.executable).parent and path.name.startswith("python")
    return path.is_file() and not (in_system or is_python)


def _absolute(word: str) -> str:
    # Path.exists would raise an error for a word that is too long for a name, such as a script.
    if word.startswith("/") or not os.access(Path(word), os.F_OK):
        return word
    if word.startswith(("./", "../")):
        return os.path.normpath(Path.cwd() / word)
    if Path(word).is_file():
        # Otherwise, `python grade.py` would run a grade.py that the learner had submitted.
        raise WorkerFault(
            f"In a job, {word} would be a submitted file. Write ./{word} if you mean the one "
            "here, or start the worker in another folder if you do not."
        )
    return word
