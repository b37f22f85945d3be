"""Real mongod processes on loopback."""

import shutil
import signal
import socket
import subprocess
import uuid
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pymongo import MongoClient
from pymongo.errors import PyMongoError

from tools.processes.installs import from_conda_forge
from tools.processes.server import until

PACKAGE = "mongodb=8.0"
YIELD_OFTEN = ("--setParameter", "internalQueryExecYieldIterations=1")
"""Makes a query see other clients' writes at each of its steps, so rare races become common."""


class NoMongod(Exception):
    pass


@cache
def _find() -> Path | str:
    """The path of mongod, or the reason why it is not available."""
    if on_path := shutil.which("mongod"):
        return Path(on_path)
    try:
        found = from_conda_forge(PACKAGE) / "bin/mongod"
        subprocess.run([found, "--version"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError) as error:
        return f"there is no mongod on PATH, and micromamba could not supply one: {error}"
    return found


def program() -> Path:
    found = _find()
    if isinstance(found, str):
        raise NoMongod(found)
    return found


@cache
def _usage() -> str:
    return subprocess.run([program(), "--help"], capture_output=True, text=True).stdout


def with_database(uri: str, name: str) -> str:
    return urlsplit(uri)._replace(path=f"/{name}").geturl()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


class Mongod:
    process: subprocess.Popen[bytes]

    def __init__(self, folder: Path, *flags: str, cache_gb: float = 0.5) -> None:
        self._folder, self._flags = folder / f"mongod-{uuid.uuid4().hex[:8]}", flags
        self._cache_gb = cache_gb
        self._folder.mkdir()
        self.address = f"127.0.0.1:{free_port()}"

    def start(self) -> None:
        flags = [*self._flags, "--bind_ip", "127.0.0.1", "--port", self.address.split(":")[1]]
        flags += ["--dbpath", str(self._folder), "--nounixsocket"]
        flags += ["--wiredTigerCacheSizeGB", str(self._cache_gb)]
        if "--enableFreeMonitoring" in _usage():
            flags += ["--enableFreeMonitoring", "off"]
        with (self._folder / "log").open("a") as log:
            self.process = subprocess.Popen([program(), *flags], stdout=log, stderr=log)
        until(self.hello, 60)

    def command(self, *command: Any, **options: Any) -> dict[str, Any]:
        options = {"directConnection": True, "serverSelectionTimeoutMS": 200, **options}
        with MongoClient[dict[str, Any]](self.address, **options) as client:
            return dict(client.admin.command(*command))

    def hello(self) -> dict[str, Any]:
        assert self.process.poll() is None, (self._folder / "log").read_text()[-2000:]
        with suppress(PyMongoError):
            return self.command("hello")
        return {}

    def freeze(self) -> None:
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self.process.send_signal(signal.SIGCONT)

    def kill(self) -> None:
        if hasattr(self, "process"):
            self.process.kill()
            self.process.wait()


class Cluster:
    """A replica set, or with `nodes=0` a single mongod without a replica set."""

    def __init__(
        self,
        folder: Path,
        nodes: int = 1,
        flags: Sequence[str] = (),
        cache_gb: float = 0.5,
        arbiter: bool = False,
    ) -> None:
        flags = (*flags, "--replSet", "test", "--oplogSize", "500") if nodes else flags
        self.nodes = [Mongod(folder, *flags, cache_gb=cache_gb) for _ in range(nodes or 1)]
        self.uri = f"mongodb://{','.join(node.address for node in self.nodes)}/"
        try:
            for node in self.nodes:
                node.start()
            if nodes:
                self.uri += "?replicaSet=test"
                members = [{"_id": n, "host": node.address} for n, node in enumerate(self.nodes)]
                members[-1] |= {"arbiterOnly": arbiter}
                quick = {"electionTimeoutMillis": 2000, "heartbeatIntervalMillis": 500}
                plan = {"_id": "test", "members": members, "settings": quick}
                self.nodes[0].command("replSetInitiate", plan, serverSelectionTimeoutMS=10_000)
                self.primary()
        except BaseException:
            self.close()
            raise

    def primary(self) -> Mongod:
        alive = [node for node in self.nodes if node.process.poll() is None]
        return until(lambda: [n for n in alive if n.hello().get("isWritablePrimary")], 60)[0]

    def close(self) -> None:
        for node in self.nodes:
            node.kill()
