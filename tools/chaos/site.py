"""The processes and stores of one run."""

import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from tools.chaos.disk import Disk
from tools.processes.installs import ROOT
from tools.processes.mongod import Cluster, with_database
from tools.processes.server import CHECKERQ, Server

_SETTINGS = {
    "PYTHONPATH": ROOT,
    "CHECKERQ_LIMITS_MIN_CLAIM_TTL": 1,
    # The limit is high, so that every submission must end with a result, however many leases lapse.
    "CHECKERQ_GRADING_MAX_ATTEMPTS": 100,
    "CHECKERQ_DELIVERY_TIMEOUT": 1,
    "CHECKERQ_DELIVERY_RETRY_DELAY": 1,
    "CHECKERQ_DELIVERY_MAX_RETRY_DELAY": 2,
}


class Site:
    """Closing `stack` stops everything that this class starts."""

    def __init__(
        self, stack: ExitStack, folder: Path, *, full: bool, mount: bool, bugs: Sequence[str]
    ) -> None:
        self._folder, self._workers = folder, (2, 1) if full else (1, 1)
        launcher = (sys.executable, "-m", "tools.chaos.bugs", ",".join(bugs))
        self._command = launcher if bugs else CHECKERQ
        self.disk = stack.enter_context(closing(Disk(folder / "disk", mount=mount)))
        self.disk_file = self.disk.folder / "pool.db"
        self.pools = {"disk": f"sqlite://{self.disk_file}"}
        self.replicas: Cluster | None = None
        self.solo: Cluster | None = None
        if full:
            self.replicas = stack.enter_context(closing(Cluster(folder, nodes=3)))
            self.solo = stack.enter_context(closing(Cluster(folder, nodes=1)))
            self.pools["file"] = f"sqlite://{folder}/pool.db"
            self.pools["default"] = with_database(self.replicas.uri, "checkerq")
            self.pools["solo"] = with_database(self.solo.uri, "checkerq")
        else:
            self.pools["default"] = f"sqlite://{folder}/store.db"
        self.servers: dict[int, Server] = {}
        self.urls: list[str] = []
        self._started: list[Server] = []
        stack.callback(self._close)
        with ThreadPoolExecutor() as threads:
            list(threads.map(self.start, range(len(self._workers))))

    def start(self, number: int) -> None:
        """Each start takes a new port, so that no call goes to a port that was released."""
        flags = ["--bind", "127.0.0.1:0", "--store", self.pools["default"]]
        flags += ["--workers", str(self._workers[number])]
        server = Server(flags, self._folder, _SETTINGS, self._command)
        self._started.append(server)
        self.servers[number] = server
        self.urls.append(server.url)

    def kill(self, number: int) -> None:
        server = self.servers.pop(number)
        self.urls.remove(server.url)
        server.kill()

    def workers(self, *numbers: int) -> list[int]:
        """The process ids of these servers' workers, or of all workers if no server is named."""
        found: list[int] = []
        for number in numbers or list(self.servers):
            with suppress(KeyError, FileNotFoundError):
                pid = self.servers[number].process.pid
                found += map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
        return found

    def tracebacks(self) -> list[str]:
        logs = (server.output.partition("Traceback") for server in self._started)
        return [f"a server logged: {word}{rest[:3000]}" for _, word, rest in logs if word]

    def _close(self) -> None:
        for server in self._started:
            server.kill()
