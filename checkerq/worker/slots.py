"""A slot is one job's supervisor and folder, and the way in which its process starts."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

from checkerq.worker.folder import Folder
from checkerq.worker.graders import Program
from checkerq.worker.process import JobProcess, Limits, Supervisors
from checkerq.worker.runs.records import Rules
from checkerq.worker.sandbox import Sandbox


@dataclass(frozen=True)
class Launcher:
    """What all of a worker's jobs are started with."""

    limits: Limits
    environment: Mapping[str, str]
    sandbox: Sandbox | None = None
    rules: Rules = field(default_factory=Rules)
    supervisors: Supervisors = field(default_factory=Supervisors)


class Slot:
    """Starts its job in a fresh process. Closing it kills the job and removes its folder."""

    def __init__(self, launcher: Launcher) -> None:
        self._launcher = launcher
        with ExitStack() as stack:
            self.process = stack.enter_context(JobProcess(launcher.supervisors))
            self.folder = stack.enter_context(Folder(self.process.folder))
            self._stack = stack.pop_all()

    def close(self) -> None:
        self._stack.close()

    def start(self, program: Program, limits: Limits) -> None:
        self.folder.check()
        program.check()
        if program.python:
            self.folder.loading.touch()
        self._begin(program, limits)

    def _begin(self, program: Program, limits: Limits) -> None:
        # A function has the payload already, and what it starts would inherit its stdin.
        with (Path(os.devnull) if program.python else self.folder.payload).open("rb") as stdin:
            self._spawn(program.argv, program, limits, stdin.fileno())

    def _spawn(self, argv: Sequence[str], program: Program, limits: Limits, stdin: int) -> None:
        if sandbox := self._launcher.sandbox:
            # A blank line of progress proves that the sandbox started, even if the grader fails.
            announce = ["/bin/sh", "-c", 'echo >>"$0" && exec "$@"', str(self.folder.progress)]
            argv = [*sandbox.prefix(self.folder, program), *announce, *argv]
        self.process.start(argv, self._variables(limits), stdin, limits, self._rules(program))

    def _variables(self, limits: Limits) -> dict[str, str]:
        variables = {**self._launcher.environment, **self.folder.variables()}
        return {**variables, "CHECKERQ_TIME_LIMIT": f"{limits.seconds:g}"}

    def _rules(self, program: Program) -> Rules:
        rules = self._launcher.rules
        own = [*program.reads, *program.hides, *program.writes, self.folder.root.parent]
        # A command's words also name tools, such as /usr/bin/python3, which an answer may need too.
        hidden = [path for path in own if path.parent.name not in ("bin", "sbin") or path.is_dir()]
        return replace(
            rules,
            readable=[*rules.readable, *map(str, program.reads)],
            hidden=[*rules.hidden, *map(str, hidden), *(str(path.resolve()) for path in hidden)],
        )
