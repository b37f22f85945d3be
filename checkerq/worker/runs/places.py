"""Where a run's processes and files are: in a sandbox, or on the machine itself."""

import os
import shutil
import signal
import stat
import tempfile
import threading
from contextlib import ExitStack, suppress
from functools import cache
from operator import attrgetter
from pathlib import Path
from resource import struct_rusage

from checkerq.worker.faults import CannotRun
from checkerq.worker.runs import bubblewrap, copying, usage
from checkerq.worker.runs.records import Request, Rules
from checkerq.worker.runs.usage import Usage

FIRST_EXTRA_FD = 4
_SCRATCH = ("/tmp", "/dev/shm")
_MAX_NEW_FILES = 50_000
# The kernel allows a little more than a limit, to tell a run that passes it from one that fits.
_SPARE_BYTES, _SPARE_PROCESSES = 64 << 10, 4


class Sandboxed:
    """The run's folder is a copy on a file system of limited size, which ends with the run."""

    def __init__(self, request: Request, rules: Rules, folder: int, stack: ExitStack) -> None:
        self._request, self._rules, self._folder, self._stack = request, rules, folder, stack
        self.cwd, self.home = Path(request.seen_at or request.folder), "/tmp"
        self._user = _spare_user() if os.getuid() == 0 else -1
        reads = bubblewrap.outermost(map(Path, request.reads))
        # Another user cannot read root's private files, so the run gets copies of those.
        self._copied = [path for path in reads if self._user > 0 and not _is_public(path)]
        self._settings, tools = _toolchain(tuple(rules.toolchain))
        self._shown = [*tools, *(p for p in reads if p not in self._copied)]
        uid, gid = (self._user,) * 2 if self._user > 0 else (os.getuid(), os.getgid())
        self._identity = bubblewrap.identity_files("learner", uid, gid, self.home)
        self._room = copying.size_of(folder) + rules.disk
        self.process_cap: int | None = rules.processes + _SPARE_PROCESSES

    def inputs(self) -> list[bytes]:
        """What `prefix` reads from the descriptors that start at FIRST_EXTRA_FD."""
        files = [path.read_bytes() for path in self._copied if not path.is_dir()]
        return [*map(str.encode, self._identity.values()), *self._settings.values(), *files]

    def prefix(self) -> list[str]:
        words = [str(self._rules.bubblewrap), "--die-with-parent", "--cap-drop", "ALL"]
        words += [f"--unshare-{part}" for part in ("ipc", "pid", "net", "uts", "cgroup-try")]
        if self._user > 0:
            words += ["--cap-add", "CAP_SETUID", "--cap-add", "CAP_SETGID"]
        else:
            words += ["--unshare-user", "--disable-userns"]
        words += ["--hostname", bubblewrap.HOST_NAME, "--proc", "/proc", "--dev", "/dev"]
        for path in _SCRATCH:
            words += _tmpfs(Path(path), self._rules.disk)
        for fd, name in enumerate(self._identity, FIRST_EXTRA_FD):
            words += ["--perms", "0755", "--file", str(fd), f"/etc/{name}"]
        for fd, path in enumerate(self._settings, FIRST_EXTRA_FD + len(self._identity)):
            words += [*bubblewrap.parent_of(Path(path)), "--perms", "0644", "--file", str(fd), path]
        words += [*self._mounts(), *_tmpfs(self.cwd, self._room)]
        return [*words, "--remount-ro", "/dev", "--remount-ro", "/", "--"]

    def change_of_user(self) -> list[str]:
        if self._user < 0:
            return []
        if not (setpriv := shutil.which("setpriv", path="/usr/bin:/bin")):
            raise CannotRun("A worker that is root needs setpriv, from util-linux.")
        user = [f"--reuid={self._user}", f"--regid={self._user}", "--clear-groups"]
        return [setpriv, *user, "--inh-caps=-all", "--"]

    def enter(self, pid: int) -> Usage:
        """Put the files in place, while the sandbox's first program waits."""
        self._init = usage.parent_of(pid)
        self._init_fd = os.pidfd_open(self._init)
        self._stack.callback(os.close, self._init_fd)

        def inside(path: str | Path) -> int:
            return self._stack.enter_context(copying.opened(f"/proc/{pid}/root{path}"))

        self._disks = [inside(path) for path in (self.cwd, *_SCRATCH)]
        copying.copy_in(self._folder, self._disks[0], self._user)
        for path in filter(Path.is_dir, self._copied):
            with copying.opened(path.resolve()) as folder:
                copying.copy_in(folder, inside(path), self._user)
        self._used_at_start = self._used()
        return Usage(inside("/proc"))

    def is_full(self) -> bool:
        (size, files), (first_size, first_files) = self._used(), self._used_at_start
        return size - first_size > self._rules.disk or files - first_files > _MAX_NEW_FILES

    def kill(self) -> None:
        # When a sandbox's first process dies, the kernel kills all its others.
        with suppress(ProcessLookupError):
            signal.pidfd_send_signal(self._init_fd, signal.SIGKILL)

    def reap(self, outer: struct_rusage) -> tuple[float, int]:
        """Wait until no process is left. Return the CPU time and peak memory that they reported."""
        try:
            # bubblewrap exits before its first process, which then becomes a child of this one.
            inner = os.wait4(self._init, 0)[2]
        except ChildProcessError:
            return outer.ru_utime + outer.ru_stime, 0
        return inner.ru_utime + inner.ru_stime, inner.ru_maxrss << 10

    def keep_files(self) -> bool:
        """Return False if they are too large to keep."""
        copying.unlock(self._disks[0])
        if copying.size_of(self._disks[0]) > self._room:
            return False
        copying.copy_back(self._disks[0], self._folder)
        return True

    def _used(self) -> tuple[int, int]:
        disks = [os.statvfs(fd) for fd in self._disks]
        size = sum((disk.f_blocks - disk.f_bfree) * disk.f_frsize for disk in disks)
        return size, sum(disk.f_files - disk.f_ffree for disk in disks)

    def _mounts(self) -> list[str]:
        """Outer paths come first: /usr may hold a grader, and its folder a virtual environment."""
        hidden = set(self._rules.hidden) - set(self._request.reads)
        kinds = dict.fromkeys(map(Path, hidden), "hide")
        kinds |= dict.fromkeys(self._shown, "show") | dict.fromkeys(self._copied, "copy")
        next_fd = FIRST_EXTRA_FD + len(self._identity) + len(self._settings)
        words: list[str] = []
        around: list[Path] = []
        for path in sorted(kinds, key=attrgetter("parts")):
            while around and path.parts[: len(around[-1].parts)] != around[-1].parts:
                around.pop()
            match kinds[path], kinds[around[-1]] if around else "hide":
                case "show", "hide" | "copy":
                    words += _shown(path)
                case "copy", _ if path.is_dir():
                    with copying.opened(path.resolve()) as folder:
                        words += _tmpfs(path, copying.size_of(folder))
                case "copy", _:
                    file = ["--perms", "0755", "--ro-bind-data", str(next_fd), str(path)]
                    words += [*bubblewrap.parent_of(path), *file]
                    next_fd += 1
                case "hide", "show" | "copy" if path.is_dir():
                    words += _tmpfs(path, 0)
                case "hide", "show" | "copy" if path.exists():
                    words += [*bubblewrap.parent_of(path), "--ro-bind", os.devnull, str(path)]
                case _:
                    continue
            around.append(path)
        return words


class Unconfined:
    """The run is a session of ordinary processes. It can do whatever the worker's user can."""

    process_cap: int | None = None
    """RLIMIT_NPROC would count all of this user's processes on the machine."""

    def __init__(self, request: Request, rules: Rules, folder: int, stack: ExitStack) -> None:
        self._stack, self.cwd = stack, Path(request.folder)
        scratch = tempfile.TemporaryDirectory(dir=self.cwd.parent, ignore_cleanup_errors=True)
        self.home = stack.enter_context(scratch)
        if not request.keep:
            self.cwd = Path(self.home, "work")
            self.cwd.mkdir()
            with copying.opened(self.cwd) as copy:
                copying.copy_in(folder, copy, -1)

    def inputs(self) -> list[bytes]:
        return []

    def prefix(self) -> list[str]:
        return []

    def change_of_user(self) -> list[str]:
        return []

    def enter(self, pid: int) -> Usage:
        self._usage = Usage(self._stack.enter_context(copying.opened("/proc")), session=pid)
        self._group = pid
        return self._usage

    def is_full(self) -> bool:
        return False

    def kill(self) -> None:
        for target in (-self._group, *(pid for pid, _ in self._usage.processes())):
            with suppress(OSError):
                os.kill(target, signal.SIGKILL)

    def reap(self, outer: struct_rusage) -> tuple[float, int]:
        return outer.ru_utime + outer.ru_stime, outer.ru_maxrss << 10

    def keep_files(self) -> bool:
        return True


# A process serves the runs of one job, so these caches last no longer than the job.


@cache
def _toolchain(paths: tuple[str, ...]) -> tuple[dict[str, bytes], list[Path]]:
    """The files of /etc to copy, which is quicker than a mount, and the paths to mount."""
    settings = {}
    for path in bubblewrap.outermost(map(Path, paths)):
        with suppress(OSError):
            if path.is_relative_to("/etc") and path.stat().st_mode == stat.S_IFREG | 0o644:
                settings[str(path)] = path.read_bytes()
    return settings, [Path(path) for path in paths if path not in settings]


@cache
def _shown(path: Path) -> list[str]:
    return bubblewrap.read_only([path])


def _tmpfs(path: Path, size: int) -> list[str]:
    limit = ["--perms", "1777", "--size", str(size + _SPARE_BYTES)]
    return [*bubblewrap.parent_of(path), *limit, "--tmpfs", str(path)]


def _spare_user() -> int:
    """A user id that no account or other run has, because the limit on processes is per user."""
    ids = sum(map(int, Path("/proc/self/uid_map").read_text().split()[2::3]))
    thread = threading.get_native_id()
    # A container may have only 65,536 ids.
    return 2_000_000_000 + thread if ids > 1 << 31 else 60_600 + thread % 4900


def _is_public(top: Path) -> bool:
    for path in (top, *top.rglob("*")):
        with suppress(FileNotFoundError):
            mode = path.stat().st_mode
            if not mode & 0o004 or (mode & 0o100 and not mode & 0o001):
                return False
    return True
