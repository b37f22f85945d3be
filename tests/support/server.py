"""Real server processes, on loopback ports that the kernel picks."""

import ssl
import subprocess
import uuid

import httpx

from tests.support import forking
from tools.processes import server
from tools.processes.server import CHECKERQ, environment, until

__all__ = ["CHECKERQ", "Server", "environment", "refusal", "run", "until", "zaqar_headers"]

NO_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
"""It trusts nobody. Without it, each new client would spend 45 ms on loading certificates."""


def zaqar_headers(project="default"):
    return {"X-Project-Id": project, "Client-ID": str(uuid.uuid4())}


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


class Server(server.Server):
    """A command that runs a module is forked, unless `fork` is false. That is much quicker."""

    def __init__(self, *arguments, fork=True, **options):
        self._clients = []
        super().__init__(
            *arguments, start=forking.start if fork else server.start_process, **options
        )

    def client(self, project="default", **options):
        """An HTTP client that sends the Zaqar headers. It is closed with the server."""
        options = {"headers": zaqar_headers(project), "timeout": 60, "verify": NO_TLS, **options}
        self._clients.append(httpx.Client(base_url=self.url, trust_env=False, **options))
        return self._clients[-1]

    def close(self):
        self.kill()
        for client in self._clients:
            client.close()
