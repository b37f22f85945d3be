"""The worker's side of each ready-made grader: what to run, and what it may read."""

import glob
import json
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec

from checkerq.client import Submission
from checkerq.worker.faults import WorkerFault
from checkerq.worker.graders import Command, Program, files_of_module, in_python
from checkerq.worker.ready.crashes import STARTUP
from checkerq.worker.ready.settings import Settings
from checkerq.worker.sandbox import python_path
from checkerq.worker.scripts import Script


class _ReadyMade:
    module: str
    _script: Script | None = None

    def __init__(self, path: Path, settings: Settings) -> None:
        self._path, self._settings = path.absolute(), settings

    def program(self, submission: Submission) -> Program:
        return self._program("grade", **self._fields(submission))

    def test_program(self) -> Program:
        return self._program("check", **self._fields(None))

    def _fields(self, submission: Submission | None) -> dict[str, Any]:
        # A link is followed for each job, so that swapping it changes all the tests at once.
        return {"path": str(self._path.resolve())}

    def _program(self, function: str, **fields: Any) -> Program:
        settings = msgspec.structs.replace(self._settings, **fields)
        cache = Path(settings.cache)
        # A cleaner of old temporary files may have removed it.
        cache.mkdir(0o700, exist_ok=True)
        if cache.lstat().st_uid != os.getuid():
            raise WorkerFault(f"{cache} belongs to another user.")
        module, text = (
            f"checkerq.worker.ready.{self.module}",
            msgspec.json.encode(settings).decode(),
        )
        reads = [Path(path) for path in (settings.path, *settings.reads) if path]
        program = in_python("function", None, module, function, text)
        program = replace(program, reads=reads, needs=reads, writes=[cache], script=self._script)
        return replace(program, private_output=True)


class Cases(_ReadyMade):
    module = "cases.judge"

    def program(self, submission: Submission) -> Program:
        suffixes = {Path(file.name).suffix for file in submission.files}
        used = {one.name for one in self._settings.languages if suffixes & set(one.extensions)}
        if used and used.isdisjoint(self._settings.installed):
            raise WorkerFault(f"This worker cannot run {' or '.join(sorted(used))}.")
        return super().program(submission)


class Pytest(_ReadyMade):
    module = "pytest_suite"


class Gradescope(_ReadyMade):
    module = "gradescope"

    def _fields(self, submission: Submission | None) -> dict[str, Any]:
        return super()._fields(submission) | {"reads": [str(STARTUP)]}


class JUnit(_ReadyMade):
    module = "junit"

    def __init__(self, words: Sequence[str], settings: Settings) -> None:
        super().__init__(Path(), settings)
        program = Command(words).as_program
        self._argv, self._reads = list(program.argv), set(map(str, program.reads))
        # The run's own sandbox starts it, and reports what keeps it from starting.
        self._script = program.script and replace(program.script, is_executed=False)
        if "/" not in words[0]:
            # It is looked up again in the sandbox, where a version manager's stand-in is absent.
            self._reads.discard(self._argv[0])
            self._argv[0] = words[0]

    def _fields(self, submission: Submission | None) -> dict[str, Any]:
        return {"command": self._argv, "reads": sorted({*self._reads, str(STARTUP)})}


class _Handler(msgspec.Struct, rename="upper"):
    handler: str
    kwargs: dict[str, Any] = {}
    codejail: dict[str, Any] | None = None


class _Queue(msgspec.Struct, rename="upper"):
    handlers: list[_Handler] = []
    name_override: str | None = None


class Watcher(_ReadyMade):
    """Only the handlers reach a job, because the same files hold the passwords of XQueue."""

    module = "watcher"

    def program(self, submission: Submission) -> Program:
        path = self._path.resolve()
        top = path if path.is_dir() else path.parent
        top = top.parent if top.name == "conf.d" else top
        # Other courses' files and editors' backups hold passwords too.
        secrets = [path, *top.glob("conf.d/*.json*")]
        for file in (*self._files(), top / "xqueue_servers.json", top / "xqwatcher.json"):
            secrets += file.parent.glob(f"*{glob.escape(file.name)}*")
        return replace(super().program(submission), hides=secrets)

    def _fields(self, submission: Submission | None) -> dict[str, Any]:
        queues = self._queues()
        if submission and submission.queue in queues:
            handlers = queues[submission.queue]
        elif submission is None or len(queues) == 1:
            handlers = [handler for listed in queues.values() for handler in listed]
        else:
            raise WorkerFault(f"{self._path.name} has no handler for the queue {submission.queue}.")
        search = [*python_path()]
        reads = [Path(path) for path in search]
        for handler in handlers:
            top = handler.handler.partition(".")[0]
            if Path(top).is_dir() or Path(f"{top}.py").is_file():
                search.append(str(Path.cwd()))
                reads.append(Path.cwd())
            else:
                reads += files_of_module(top)
            if root := handler.kwargs.get("grader_root"):
                reads.append(resolved := Path(str(root)).resolve())
                handler.kwargs["grader_root"] = str(resolved)
                if not resolved.is_dir():
                    raise WorkerFault(f"The grader_root {resolved} is not a folder.")
            if handler.codejail and (python := handler.codejail.get("bin_path")):
                reads += Path(python).parents[1:2]
        return {
            "handlers": msgspec.to_builtins(handlers),
            "reads": sorted({str(path) for path in reads if path.exists()}),
            "env": {"PYTHONPATH": os.pathsep.join(search), **self._settings.env},
        }

    def _files(self) -> list[Path]:
        path = self._path.resolve()
        folder = path / "conf.d" if (path / "conf.d").is_dir() else path
        return sorted(folder.glob("*.json")) if folder.is_dir() else [path]

    def _queues(self) -> dict[str, list[_Handler]]:
        queues = {}
        for file in self._files():
            try:
                for name, entry in dict(json.loads(file.read_bytes())).items():
                    # A logging.json may be among them.
                    if isinstance(entry, dict) and entry.get("HANDLERS"):
                        queue = msgspec.convert(entry, _Queue)
                        queues[queue.name_override or name] = queue.handlers
            except (OSError, ValueError, TypeError) as error:
                raise WorkerFault(f"{file} is not a watcher's configuration: {error}.") from None
        if not queues:
            raise WorkerFault(f"{self._path} has no queue with HANDLERS.")
        return queues
