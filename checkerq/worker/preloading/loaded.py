"""The worker's side of a template or a spare."""

import math
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from checkerq.worker.channel import Channel
from checkerq.worker.faults import WorkerFault
from checkerq.worker.graders import CHILD, Program
from checkerq.worker.preloading.inputs import Version, version_of
from checkerq.worker.process import Limits
from checkerq.worker.runs.records import Rules
from checkerq.worker.sandbox import Bubblewrap
from checkerq.worker.slots import Launcher, Slot

_ROOM_FOR_REAPERS = 256


def parts_of(program: Program) -> tuple[Sequence[str], Sequence[str], Sequence[str]]:
    """The interpreter's words, the arguments that say what to load, and all the arguments."""
    at = program.argv.index(CHILD)
    return program.argv[:at], program.argv[at + 2 : at + 4], program.argv[at + 1 :]


class Loaded(Slot):
    """A process that starts to load the grader at once."""

    kind: str

    def __init__(self, launcher: Launcher, program: Program) -> None:
        super().__init__(launcher)
        self.program, self.began = program, time.monotonic()
        self.obstacle = ""
        """Why the grader must be loaded after its job has arrived."""
        self.was_edited_at_once = False
        """A grader may change its own files as it loads. Loading it again would not help then."""
        self._versions = {str(path): version_of(str(path)) for path in program.needs}
        self._is_loaded = False
        self._lock, self._has_died = threading.Lock(), False
        python, what, _ = parts_of(program)
        try:
            ours, theirs = socket.socketpair()
            self._channel = self._stack.enter_context(closing(Channel(ours)))
            with theirs:
                self._prepare()
                argv = [*python, __package__, self.kind, *what]
                self._spawn(argv, program, launcher.limits, theirs.fileno())
            self.process.limit_time(math.inf)
        except BaseException:
            self.close()
            raise

    def wait(self, seconds: float) -> bool:
        """Return whether it has finished loading, or has died."""
        if self.is_loading:
            # Several jobs may wait at once, so this is done outside the lock.
            self._channel.wait(seconds)
        with self._lock:
            try:
                if report := self._channel.receive(0):
                    self.obstacle = report["obstacle"]
                    self._versions = self._watched(report["versions"])
                    self._is_loaded, self.was_edited_at_once = True, self.is_edited()
            except (EOFError, ValueError):
                self._has_died = True
        return not self.is_loading

    @property
    def is_loading(self) -> bool:
        return not (self._is_loaded or self._has_died)

    @property
    def has_failed(self) -> bool:
        return self._has_died and not self._is_loaded

    def is_edited(self) -> bool:
        return any(version_of(path) != was for path, was in self._versions.items())

    def is_usable(self) -> bool:
        self.wait(0)
        # A cleaner of old temporary files may have been at its folder.
        return not self._has_died and self.folder.work.is_dir() and not self.is_edited()

    def _prepare(self) -> None:
        self.folder.describe({})

    def _watched(self, versions: dict[str, Version]) -> dict[str, Version]:
        return versions


class Template(Loaded):
    kind = "template"

    def __init__(self, launcher: Launcher, program: Program) -> None:
        self._reapers: list[Channel] = []
        """Those that have finished a job. Keeping them saves the next job one fork of two."""
        super().__init__(launcher, program)

    def close(self) -> None:
        while self._reapers:
            self._reapers.pop().close()
        super().close()

    def take_reaper(self) -> Channel:
        with self._lock:
            while self._reapers:
                # An idle reaper says nothing, unless it has died.
                if not (reaper := self._reapers.pop()).wait(0):
                    return reaper
                reaper.close()
            ours, theirs = socket.socketpair()
            # If the template has just died, the supervisor finds the connection closed.
            with theirs, suppress(OSError):
                self._channel.send({}, [theirs.fileno()])
        return Channel(ours)

    def give_back(self, reaper: Channel) -> None:
        with self._lock:
            self._reapers.append(reaper)

    def _rules(self, program: Program) -> Rules:
        rules = super()._rules(program)
        return replace(rules, processes=rules.processes + _ROOM_FOR_REAPERS)


class Fork(Slot):
    def __init__(self, launcher: Launcher, template: Template) -> None:
        super().__init__(launcher)
        self._template = template

    def _begin(self, program: Program, limits: Limits) -> None:
        reaper = self._template.take_reaper()
        self._stack.callback(self._release, reaper)
        arguments, variables = parts_of(program)[2], self._variables(limits)
        rules = self._rules(program)
        self.process.start(arguments, variables, reaper.fileno(), limits, rules, fork=True)

    def _release(self, reaper: Channel) -> None:
        if self.process.is_idle:
            self._template.give_back(reaper)
        else:
            reaper.close()


class Spare(Loaded):
    kind = "spare"

    def is_usable(self) -> bool:
        # A mount goes on showing the old file or folder after another has taken its name.
        return super().is_usable() and self._identities == list(map(_identity, self._mounts))

    def _prepare(self) -> None:
        super()._prepare()
        sandbox, folder = self._launcher.sandbox, self.folder
        assert isinstance(sandbox, Bubblewrap)
        own = [folder.home, folder.result_files, folder.private_files, folder.progress]
        self._mounts = [*sandbox.mounts(self.program), *own, folder.run_command]
        self._identities = list(map(_identity, self._mounts))

    def _watched(self, versions: dict[str, Version]) -> dict[str, Version]:
        # Any other path is the sandbox's own, such as its /tmp.
        shown = tuple(f"{path}/" for path in self._mounts)
        return {path: was for path, was in versions.items() if f"{path}/".startswith(shown)}

    def _begin(self, program: Program, limits: Limits) -> None:
        self.process.limit_time(limits.seconds)
        try:
            self._channel.send({"argv": parts_of(program)[2], "time_limit": f"{limits.seconds:g}"})
        except OSError:
            raise WorkerFault("The process that waited for the job has died.") from None
        self._channel.close()


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        found = path.stat()
        return found.st_dev, found.st_ino
    return None
