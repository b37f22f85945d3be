"""Graders. Each says what to run for a submission, and none is loaded into the worker."""

import os
import shutil
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from checkerq.client import Submission
from checkerq.worker.faults import Trouble


@dataclass(frozen=True)
class Program:
    argv: Sequence[str]
    reads: Sequence[Path] = ()
    """What a sandbox must let it see."""
    python: bool = False
    """Whether it is `child`, which always writes its result, or its fault, to the file."""


class Grader(Protocol):
    def program(self, submission: Submission) -> Program: ...

    def trial(self) -> Program:
        """Run once at the start, so that a slip in the set-up fails nobody's submission."""


NOTHING = Program(["true"])


def in_python(mode: str, folder: Path | None, module: str, name: str, *extra: str) -> Program:
    # -P keeps a learner's json.py from being imported, and -B an edited grader from being stale.
    python = [sys.executable, "-P", "-B", "-u", "-m", "checkerq.worker.child"]
    argv = [*python, mode, str(folder or ""), module, name, *extra]
    return Program(argv, [folder] if folder else [], python=True)


class Function:
    def __init__(self, reference: str) -> None:
        module, _, self._name = reference.rpartition(":")
        if not (module and self._name.isidentifier()):
            raise Trouble("A function is named like grader.py:grade or package.module:grade.")
        self._module, self._folder = module, None
        if module.endswith(".py"):
            if not (path := Path(module).resolve()).is_file():
                raise Trouble(f"There is no file {module}.")
            self._module, self._folder = str(path), path.parent
        elif Path(top := module.partition(".")[0]).is_dir() or Path(f"{top}.py").is_file():
            self._folder = Path.cwd()

    def program(self, submission: Submission) -> Program:
        return in_python("function", self._folder, self._module, self._name)

    def trial(self) -> Program:
        return in_python("load", self._folder, self._module, self._name)


class Command:
    """It runs in the job's folder, so the worker's own files are given full paths here."""

    def __init__(self, words: Sequence[str]) -> None:
        if (found := shutil.which(words[0])) is None:
            raise Trouble(f"The command {words[0]} is not there, or is not executable.")
        argv = [str(Path(found).absolute()), *map(_anchored, words[1:])]
        paths = [Path(word) for word in argv if word.startswith("/") and _is(Path.exists, word)]
        self._program = Program(argv, paths)

    def program(self, submission: Submission) -> Program:
        return self._program

    def trial(self) -> Program:
        return NOTHING


def _anchored(word: str) -> str:
    if word.startswith(("./", "../")) and _is(Path.exists, word):
        return os.path.normpath(Path.cwd() / word)
    if not word.startswith("/") and _is(Path.is_file, word):
        # Left alone, `python grade.py` would run a grade.py that the learner had submitted.
        raise Trouble(
            f"In a job, {word} would be a submitted file. Write ./{word} if you mean the one "
            "here, or start the worker in another folder if you do not."
        )
    return word


def _is(test: Callable[[Path], bool], word: str) -> bool:
    try:
        return test(Path(word))
    except OSError:  # Too long for a name, as a shell script is.
        return False
