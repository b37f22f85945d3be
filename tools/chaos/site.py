"""The processes and stores of one run."""

import asyncio
import subprocess
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TextIO

from tools.chaos import accounts
from tools.chaos.clocks import WallClock
from tools.chaos.disk import Disk
from tools.chaos.launcher import Launch
from tools.chaos.relay import Relay
from tools.chaos.syncs import Syncs
from tools.processes.installs import ROOT
from tools.processes.mongod import YIELD_OFTEN, Cluster, with_database
from tools.processes.server import Server, environment

_SETTINGS = {
    "PYTHONPATH": ROOT,
    "CHECKERQ_LIMITS_MIN_CLAIM_TTL": 1,
    "CHECKERQ_AUTH": "accounts",
    "CHECKERQ_DELIVERY_ALLOW": "127.0.0.1/32",
    "CHECKERQ_DELIVERY_TIMEOUT": 1,
    "CHECKERQ_DELIVERY_RETRY_DELAY": 1,
    "CHECKERQ_DELIVERY_MAX_RETRY_DELAY": 2,
}


class Site:
    """Closing `stack` stops everything that this class starts."""

    def __init__(
        self, stack: ExitStack, folder: Path, *, full: bool, mount: bool, bugs: Sequence[str]
    ) -> None:
        self.folder, self._workers, self._bugs = folder, (2, 1) if full else (1, 1), bugs
        self.projects = [f"project-{n}" for n in range(3 if full else 2)]
        numbers = range(len(self._workers))
        self.clocks = [WallClock(folder / f"clock-{number}") for number in numbers]
        self.syncs = Syncs(folder)
        self.disk = stack.enter_context(closing(Disk(folder / "disk", mount=mount)))
        self.disk_file = self.disk.folder / "disk.db"
        self.pools = {"disk": f"sqlite://{self.disk_file}"}
        self.replicas: Cluster | None = None
        self.solo: Cluster | None = None
        if full:
            self.replicas = stack.enter_context(closing(Cluster(folder, 3, YIELD_OFTEN)))
            self.solo = stack.enter_context(closing(Cluster(folder, 1, YIELD_OFTEN)))
            self.pools["file"] = f"sqlite://{folder}/pool.db"
            self.pools["default"] = with_database(self.replicas.uri, "checkerq")
            self.pools["solo"] = with_database(self.solo.uri, "checkerq")
        else:
            self.pools["default"] = f"sqlite://{folder}/store.db"
        self.keys = asyncio.run(accounts.create(self.pools["default"], self.projects))
        nodes = [node for c in (self.replicas, self.solo) if c for node in c.nodes]
        ports = [_port(node.address) for node in nodes]
        self.store_routes = [{f"{number} to {port}": port for port in ports} for number in numbers]
        """Each server's routes through the relay to MongoDB, and the ports that they lead to."""
        self.client_routes = [f"to {number}" for number in numbers]
        to_stores = {name: port for routes in self.store_routes for name, port in routes.items()}
        self.relay = stack.enter_context(closing(Relay([*self.client_routes, *to_stores])))
        for route, port in to_stores.items():
            self.relay.point(route, port)
        self.relayed_urls = [f"http://127.0.0.1:{self.relay.ports[r]}" for r in self.client_routes]
        self.servers: dict[int, Server] = {}
        self.urls: list[str] = []
        self._started: list[Server] = []
        stack.callback(self._close)
        with ThreadPoolExecutor() as threads:
            list(threads.map(self.start, numbers))

    def start(self, number: int) -> None:
        """Each start takes a new port, so that no call goes to a port that was released."""
        flags = ["--bind", "127.0.0.1:0", "--store", self.pools["default"]]
        flags += ["--workers", str(self._workers[number])]
        relayed = {port: self.relay.ports[r] for r, port in self.store_routes[number].items()}
        launch = Launch(self._bugs, str(self.clocks[number].path), relayed)
        server = Server(flags, self.folder, _SETTINGS | self.syncs.environment, launch.command)
        self._started.append(server)
        self.servers[number] = server
        self.urls.append(server.url)
        self.relay.point(self.client_routes[number], _port(server.address))

    def run(self, arguments: Sequence[str], account: str, log: TextIO) -> subprocess.Popen[bytes]:
        """Starts a `checkerq` command that is a client. The caller must stop it."""
        return subprocess.Popen(
            [*Launch(self._bugs).command, *arguments],
            cwd=self.folder,
            env=environment(PYTHONPATH=ROOT, TMPDIR=self.folder, CHECKERQ_KEY=self.keys[account]),
            stdout=log,
            stderr=log,
            start_new_session=True,
        )

    def kill(self, number: int) -> None:
        server = self.servers.pop(number)
        self.urls.remove(server.url)
        self.relay.point(self.client_routes[number], None)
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
        paths = sorted(self.folder.glob("*.log"))
        logs = ((path.stem, *path.read_text().partition("Traceback")) for path in paths)
        return [f"{name} logged: {word}{rest[:3000]}" for name, _, word, rest in logs if word]

    def _close(self) -> None:
        for server in self._started:
            server.kill()


def _port(address: str) -> int:
    return int(address.rpartition(":")[2])
