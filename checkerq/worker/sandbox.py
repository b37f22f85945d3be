"""The sandboxes that a job can run in, and the environment variables that it is given."""

import os
import shlex
import shutil
import site
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol

from checkerq.worker.faults import WorkerFault
from checkerq.worker.folder import Folder

_INHERITED = ("PATH", "LANG", "LC_ALL", "TZ", "LD_LIBRARY_PATH")
_SYSTEM = (
    *("/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64"),
    *("/etc/alternatives", "/etc/ld.so.cache", "/etc/localtime"),
)


class Sandbox(Protocol):
    def prefix(self, folder: Folder, reads: Sequence[Path]) -> list[str]: ...


class Bubblewrap:
    """Hides the network and other processes. The system, Python and the grader are read-only."""

    def __init__(self, reads: Sequence[Path] = ()) -> None:
        self._program = _locate("bwrap")
        python = [sys.prefix, sys.base_prefix, site.getusersitepackages(), *_python_path()]
        package = Path(__file__).parent.parent
        self._reads = [*map(Path, [*_SYSTEM, *python]), package, *map(Path.resolve, reads)]

    def prefix(self, folder: Folder, reads: Sequence[Path]) -> list[str]:
        words = [self._program, "--unshare-all", "--die-with-parent", "--cap-drop", "ALL"]
        words += ["--proc", "/proc", "--dev", "/dev", "--tmpfs", "/tmp"]
        # Root could otherwise write to /proc/sys, even with no capabilities.
        words += ["--ro-bind", "/proc/sys", "/proc/sys"]
        shown: list[Path] = []
        for path in sorted({*self._reads, *reads}):
            # A second mount inside the first fails if its target is a link.
            if not any(map(path.is_relative_to, shown)):
                shown.append(path)
                words += ["--ro-bind-try", str(path), str(path)]
        root = str(folder.root)
        return [*words, "--bind", root, root, "--chdir", str(folder.work), "--"]


class Prefix:
    """Any command that runs its arguments. `{folder}` in it stands for the job's folder."""

    def __init__(self, command: str) -> None:
        try:
            program, *arguments = shlex.split(command)
        except ValueError:
            raise WorkerFault("The sandbox must be a command, quoted as in a shell.") from None
        self._words = [_locate(program), *arguments]

    def prefix(self, folder: Folder, reads: Sequence[Path]) -> list[str]:
        return [word.replace("{folder}", str(folder.root)) for word in self._words]


def environment(extra: Mapping[str, str]) -> dict[str, str]:
    """A job inherits only the listed variables, because any other one could hold a secret."""
    variables = {"PATH": os.defpath, "LANG": "C.UTF-8"}
    variables |= {name: os.environ[name] for name in _INHERITED if name in os.environ}
    # A relative entry would lead into the job's folder, among the learner's files.
    entries = variables["PATH"].split(os.pathsep)
    variables["PATH"] = os.pathsep.join(entry for entry in entries if entry.startswith("/"))
    if site.ENABLE_USER_SITE:
        variables["PYTHONUSERBASE"] = site.getuserbase()
    if paths := _python_path():
        variables["PYTHONPATH"] = os.pathsep.join(paths)
    return {**variables, **extra}


def _python_path() -> list[str]:
    entries = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    return [str(Path(entry).absolute()) for entry in entries if entry]


def _locate(program: str) -> str:
    if (path := shutil.which(program)) is None:
        raise WorkerFault(f"The sandbox needs {program}, which is not installed.")
    return str(Path(path).absolute())
