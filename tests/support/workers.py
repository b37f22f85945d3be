"""Real `checkerq worker` processes, and a server that tests share."""

import json
import os
import signal
import textwrap
import uuid
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from checkerq.client import Client
from tests.support import forking
from tests.support.server import CHECKERQ, Server, environment, until
from tools.processes.server import start_process

QUICK_RETRIES = {"CHECKERQ_GRADING_RETRY_DELAY": 0}


class WorkerProcess:
    """Its jobs' folders are made in `scratch`."""

    def __init__(self, url, arguments, folder, env=None, cwd=None, *, fork=True):
        name = uuid.uuid4().hex[:8]
        self._log, self.scratch = folder / f"worker-{name}.log", folder / f"scratch-{name}"
        self.scratch.mkdir()
        words = ["worker", "--url", url, *map(str, arguments)]
        variables = environment(TMPDIR=self.scratch, **env or {})
        start = forking.start if fork else start_process
        self.process = start(CHECKERQ, words, cwd or folder, variables, self._log)

    @property
    def output(self):
        return self._log.read_text()

    @property
    def job_folders(self):
        """Those of jobs that have arrived, unlike a preloaded grader's."""
        found = []
        for folder in self.scratch.iterdir():
            try:
                if "id" in json.loads((folder / "job.json").read_text()):
                    found.append(folder)
            except (OSError, ValueError):
                found.append(folder)
        return found

    def says(self, text):
        until(lambda: self.process.poll() is not None or text in self.output, 60)
        assert text in self.output

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()


@contextmanager
def workers_in(folder):
    """Gives a function that starts a worker, and returns it once it is grading."""
    started = []

    def start(server, *arguments, **options):
        started.append(WorkerProcess(server.url, arguments, folder, **options))
        started[-1].says("Grading")
        return started[-1]

    try:
        yield start
    finally:
        for worker in started:
            worker.kill()
    for worker in started:
        assert "Traceback" not in worker.output, worker.output


@pytest.fixture
def start_worker(tmp_path):
    with workers_in(tmp_path) as start:
        yield start


@pytest.fixture(scope="session")
def shared_server(tmp_path_factory):
    arguments, folder = ["--bind", "127.0.0.1:0"], tmp_path_factory.mktemp("server")
    with closing(Server(arguments, folder, env=QUICK_RETRIES)) as server:
        yield server
        assert "Traceback" not in server.output, server.output


@pytest.fixture
def client(shared_server):
    with Client(shared_server.url) as client:
        yield client


@pytest.fixture
def queue():
    return f"queue-{uuid.uuid4().hex[:8]}"


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text))
    return path


def graded(client, queue, payload=None, **options):
    submission = client.wait(client.submit(queue, payload, **options).id, 60)
    assert submission.final, submission
    return submission


def output_of(client, submission):
    return {file.name: client.download(file) for file in submission.result_files}


def is_running(pid):
    try:
        os.kill(pid, 0)
        stat = Path(f"/proc/{pid}/stat")
        # In a container, nothing may be there to reap an orphan.
        return not (stat.exists() and ") Z " in stat.read_text())
    except (ProcessLookupError, FileNotFoundError):
        return False


def lines_in(path: Path):
    return path.read_text().split("\n")[:-1] if path.exists() else []
