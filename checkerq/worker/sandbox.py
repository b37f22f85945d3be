"""The sandboxes that a job can run in, and the environment variables that it is given."""

import getpass
import os
import re
import shlex
import shutil
import site
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol

from checkerq.worker.faults import WorkerFault
from checkerq.worker.folder import Folder
from checkerq.worker.graders import Program
from checkerq.worker.runs import bubblewrap

_INHERITED = ("PATH", "LANG", "LC_ALL", "TZ", "LD_LIBRARY_PATH")


class Sandbox(Protocol):
    def prefix(self, folder: Folder, program: Program) -> list[str]: ...


class Bubblewrap:
    """Hides the network and other processes. The system, Python and the grader are read-only."""

    def __init__(self, reads: Sequence[Path], processes: int) -> None:
        self._program = _locate("bwrap")
        python = [sys.prefix, sys.base_prefix, site.getusersitepackages(), *python_path()]
        package = Path(__file__).parent.parent
        self._reads = [*bubblewrap.system_paths(), *map(Path, python), package, *reads]
        prlimit = shutil.which("prlimit", path="/usr/bin:/bin")
        self._cap = [prlimit, f"--nproc={processes}", "--"] if prlimit and _counts_apart() else []

    def mounts(self, program: Program) -> list[Path]:
        """The machine's paths that the program sees."""
        return [*self._reads, *program.reads, *program.writes]

    def prefix(self, folder: Folder, program: Program) -> list[str]:
        words = [self._program, "--unshare-all", "--die-with-parent", "--cap-drop", "ALL"]
        words += ["--hostname", bubblewrap.HOST_NAME]
        words += ["--proc", "/proc", "--dev", "/dev", "--tmpfs", "/tmp"]
        # Root could otherwise write to /proc/sys, even with no capabilities.
        words += ["--ro-bind", "/proc/sys", "/proc/sys"]
        identity = bubblewrap.identity_files(_user_name(), os.getuid(), os.getgid(), folder.home)
        for name, text in identity.items():
            (file := folder.root / f"etc-{name}").write_text(text)
            words += ["--ro-bind", str(file), f"/etc/{name}"]
        words += _without_other_jobs([*self._reads, *program.reads])
        for path in map(str, (*program.writes, folder.root)):
            words += ["--bind", path, path]
        return [*words, "--chdir", str(folder.work), "--", *self._cap]


class Prefix:
    """Any command that runs its arguments. `{folder}` in it stands for the job's folder."""

    def __init__(self, command: str) -> None:
        try:
            program, *arguments = shlex.split(command)
        except ValueError:
            raise WorkerFault("The sandbox must be a command, quoted as in a shell.") from None
        self._words = [_locate(program), *arguments]

    def prefix(self, folder: Folder, program: Program) -> list[str]:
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
    if paths := python_path():
        # It is kept behind the one of --env, because a job may find checkerq through it.
        extra = {
            **extra,
            "PYTHONPATH": os.pathsep.join(filter(None, [extra.get("PYTHONPATH"), *paths])),
        }
    return {**variables, **extra}


def python_path() -> list[str]:
    entries = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    return [str(Path(entry).absolute()) for entry in entries if entry]


def _without_other_jobs(paths: Sequence[Path]) -> list[str]:
    """A grader's folder may be, or hold, the one in which every job's folder is made."""
    jobs = Path(tempfile.gettempdir()).resolve()
    if {jobs, *jobs.parents}.isdisjoint(paths):
        return bubblewrap.read_only(paths)
    inside = [path for path in paths if jobs in path.parents]
    if jobs in paths:
        inside += [path for path in jobs.iterdir() if not path.name.startswith("checkerq-")]
    outside = [path for path in paths if not path.is_relative_to(jobs)]
    return [*bubblewrap.read_only(outside), "--tmpfs", str(jobs), *bubblewrap.read_only(inside)]


def _counts_apart() -> bool:
    """Whether RLIMIT_NPROC counts a sandbox's processes apart from the user's others."""
    version = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    return os.getuid() != 0 and version >= (5, 14)


def _user_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "grader"


def _locate(program: str) -> str:
    if (path := shutil.which(program)) is None:
        raise WorkerFault(f"The sandbox needs {program}, which is not installed.")
    return str(Path(path).absolute())
