"""Real server processes, on loopback ports that the kernel picks."""

import os
import re
import signal
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path

import httpx

CHECKERQ = (sys.executable, "-m", "checkerq")


def environment(**extra):
    """The test's environment without the developer's own checkerq and proxy settings."""
    kept = {k: v for k, v in os.environ.items() if not re.search(r"^CHECKERQ_|(?i:_proxy$)", k)}
    return kept | {name: str(value) for name, value in extra.items()}


def zaqar_headers(project="default"):
    return {"X-Project-Id": project, "Client-ID": str(uuid.uuid4())}


def until(condition, seconds=30):
    """Wait for what another process will do. The limit only stops a hang."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def run(*arguments, env=None, **options):
    """Run a `checkerq` command to its end."""
    return subprocess.run(
        [*CHECKERQ, *map(str, arguments)],
        env=environment(**env or {}),
        capture_output=True,
        text=True,
        timeout=120,
        **options,
    )


def refusal(finished, status=2):
    """The one line that a failed command printed."""
    assert (finished.returncode, finished.stdout) == (status, ""), finished.stderr
    assert len(finished.stderr.splitlines()) == 1, finished.stderr
    return finished.stderr


class Server:
    def __init__(self, arguments, folder: Path, env=None, command=CHECKERQ):
        self._log = folder / f"server-{uuid.uuid4().hex[:8]}.log"
        self._clients = []
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*command, "serve", *map(str, arguments)],
                cwd=folder,
                env=environment(**env or {}),
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        try:
            self.url = until(self._announced)[1]
        except BaseException:
            self.kill()
            raise

    @property
    def output(self):
        return self._log.read_text()

    @property
    def address(self):
        return self.url.partition("://")[2]

    def client(self, project="default", **options):
        """An HTTP client that sends the Zaqar headers. It is closed with the server."""
        options = {"headers": zaqar_headers(project), "timeout": 60, **options}
        self._clients.append(httpx.Client(base_url=self.url, trust_env=False, **options))
        return self._clients[-1]

    def stop(self):
        """SIGTERM. Returns the exit status."""
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        """`kill -9`, for the workers too."""
        if self.process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()

    def close(self):
        self.kill()
        for client in self._clients:
            client.close()

    def _announced(self):
        found = re.search(r"is serving (\S+)\n", self.output)
        assert found or self.process.poll() is None, self.output
        return found
