"""A process that has loaded a grader and never calls it. Each job is a fork of it.

Between the two is a *reaper*, which is the job's parent. It tells the job's supervisor how the job
ended, and kills all that the job left running. No job's code runs in it, so it then takes another.
"""

import gc
import importlib
import os
import select
import signal
import socket
import sys
import tempfile
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from checkerq.worker import child, control
from checkerq.worker.channel import Channel
from checkerq.worker.layout import Layout
from checkerq.worker.preloading import obstacles
from checkerq.worker.preloading.seeds import Seeds


class Template:
    """Make it before the grader loads."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._environment = layout, dict(os.environ)
        self._open_before, self._seeds = set(obstacles.open_files()), Seeds()

    def obstacle(self, grader: object) -> str:
        """Why jobs cannot be forked from this process, if that is so."""
        changed = [value for name, value in os.environ.items() if not self._is_unchanged(name)]
        return (
            self._seeds.obstacle()
            or obstacles.in_process(self._open_before)
            or obstacles.in_home(self._layout)
            or obstacles.in_variables(grader, self._layout, [sys.path, changed])
        )

    def serve(self, fd: int) -> NoReturn:
        worker = Channel(socket.socket(fileno=fd))
        # A fresh job imports these only if it needs them. Here, they are paid for once.
        for name in ("checkerq.worker.runs.client", "checkerq.worker.evalai"):
            importlib.import_module(name)
        # Otherwise, a collection in a fork would write to every page, and so copy it.
        gc.freeze()
        with suppress(EOFError):
            while True:
                worker.receive()
                [supervisor] = worker.take_files()
                # If the fork fails, the job's supervisor finds its connection closed.
                with socket.socket(fileno=supervisor) as connection, suppress(OSError):
                    _fork(partial(self._reap, worker, Channel(connection)))
                with suppress(ChildProcessError):
                    while os.waitpid(-1, os.WNOHANG)[0]:
                        pass
        os._exit(0)

    def _reap(self, worker: Channel, supervisor: Channel) -> None:
        worker.close()
        control.adopt_orphans()
        on_child = signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        while True:
            # A request to kill a job is left unread until the job has ended.
            if "kill" not in (start := supervisor.receive()):
                pid = _fork(partial(self._become_job, supervisor, start, on_child))
                supervisor.send({"status": _watch(pid, supervisor)})

    def _become_job(self, supervisor: Channel, start: dict[str, Any], on_child: Any) -> None:
        os.setsid()
        for number, fd in enumerate(supervisor.take_files(), 1):
            os.dup2(fd, number)
            os.close(fd)
        # The job gives its own id, because it could kill the reaper before that has run again.
        supervisor.send({"pid": os.getpid()})
        supervisor.close()
        control.confine(**start["confinement"])
        signal.signal(signal.SIGCHLD, on_child or signal.SIG_DFL)
        # Whatever the grader chose as it loaded stays as it is.
        for name, value in start["env"].items():
            if self._is_unchanged(name):
                os.environ[name] = value
        if Path.cwd() == self._layout.work:
            os.chdir(start["cwd"])
        if tempfile.tempdir == str(self._layout.home):
            tempfile.tempdir = None
        self._seeds.renew()
        child.run(*start["argv"], layout=Layout(Path(start["cwd"]).parent))

    def _is_unchanged(self, variable: str) -> bool:
        return os.environ.get(variable) == self._environment.get(variable)


def _watch(pid: int, supervisor: Channel) -> int:
    """Wait until the job ends or the supervisor wants it killed, and return its status."""
    try:
        for stream in supervisor.take_files():
            os.close(stream)
        ending = os.pidfd_open(pid)
        select.select([supervisor.fileno(), ending], [], [])
        os.close(ending)
    finally:
        os.kill(pid, signal.SIGKILL)
        control.kill_group(pid)
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        control.kill_children()
    return status


def _fork(work: Callable[[], object]) -> int:
    if pid := os.fork():
        return pid
    try:
        work()
    except (EOFError, ConnectionError):
        pass
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)
