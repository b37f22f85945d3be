"""Starts `checkerq` commands as forks of a process that has already imported the package.

Importing is most of what it costs to start a server, and the tests start hundreds. A fork is still
a process of its own, which runs the whole command from its arguments on.
"""

import atexit
import gc
import importlib
import json
import os
import runpy
import signal
import subprocess
import sys
import tempfile
import threading
import time
from functools import cache
from pathlib import Path

from tools.processes.installs import ROOT
from tools.processes.server import environment, start_process

_IMPORTED = (
    "checkerq.cli.serve",
    "checkerq.cli.worker",
    "checkerq.cli.node",
    "checkerq.storage.mongodb",
    "jsonschema",
)
_ENVIRONMENT = environment()


def start(command, arguments, folder, env, log):
    """As `start_process`, but a command that runs a module of this Python is forked."""
    # Python and libraries read some variables as they load, so only settings may differ.
    usual = _besides_settings(env) == _besides_settings(_ENVIRONMENT)
    # A server with several workers sets a variable that prometheus_client reads as it loads.
    several = "--workers" in map(str, arguments) or "CHECKERQ_WORKERS" in env
    if (
        usual
        and not (several and command[-1] == "checkerq")
        and tuple(command[:-1]) == (sys.executable, "-m")
    ):
        return Fork(command[-1], arguments, folder, env, log)
    return start_process(command, arguments, folder, env, log)


class Fork:
    """Has the parts of `subprocess.Popen` that tests use. It leads a new session."""

    def __init__(self, module, arguments, folder, env, log):
        self.args, self.returncode = [module, *arguments], None
        log.touch()
        self.pid = _parent().ask(argv=self.args, folder=str(folder), env=env, log=str(log))

    def poll(self):
        with _parent().lock:
            if self.returncode is None:
                self.returncode = _parent().ask(poll=self.pid)
        return self.returncode

    def wait(self, timeout=None):
        started = time.monotonic()
        while self.poll() is None:
            if timeout is not None and time.monotonic() - started > timeout:
                raise subprocess.TimeoutExpired(self.args, timeout)
            time.sleep(0.005)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class _Parent:
    """The process that forks. It ends when the tests' process closes its input."""

    def __init__(self):
        self.lock = threading.RLock()
        self._process = subprocess.Popen(
            [sys.executable, "-m", __name__],
            cwd=ROOT,
            env=_ENVIRONMENT,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # After Ctrl-C, the tests still need it to stop their servers.
            start_new_session=True,
            text=True,
        )
        atexit.register(self._process.communicate)

    def ask(self, **request):
        with self.lock:
            print(json.dumps(request), file=self._process.stdin, flush=True)
            return json.loads(self._process.stdout.readline())


_parent = cache(_Parent)


def _besides_settings(env):
    return {k: v for k, v in env.items() if not k.startswith(("CHECKERQ_", "PYTEST_", "TMPDIR"))}


def _answer_requests():
    """Returns only in a fork, with the request that started it."""
    for line in sys.stdin:
        request = json.loads(line)
        if "poll" in request:
            ended, status = os.waitpid(request["poll"], os.WNOHANG)
            answer = os.waitstatus_to_exitcode(status) if ended else None
        elif answer := os.fork():
            # Until then, a signal to its process group would not reach it.
            while os.getsid(answer) != answer:
                time.sleep(0.001)
        else:
            os.setsid()
            return request
        print(json.dumps(answer), flush=True)
    sys.exit()


def _become(argv, folder, env, log):
    with Path(os.devnull).open() as nothing, Path(log).open("a") as output:
        for file, number in ((nothing, 0), (output, 1), (output, 2)):
            os.dup2(file.fileno(), number)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(env)
    sys.argv, tempfile.tempdir = argv, None
    runpy.run_module(argv[0], run_name="__main__")


if __name__ == "__main__":
    for name in _IMPORTED:
        importlib.import_module(name)
    gc.freeze()
    _become(**_answer_requests())
