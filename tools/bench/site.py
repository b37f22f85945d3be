"""A server and its databases, started on loopback for one measurement and then removed."""

import asyncio
import sys
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from urllib.parse import quote

from tools.bench.http import Connection, Failed
from tools.processes.mongod import Cluster, Mongod, with_database
from tools.processes.server import CHECKERQ, Server

STORES = ("sqlite", "mongodb")

ROOT = Path(__file__).parents[2]
_CACHE_GB = 0.25
_START_SECONDS = 30
_ENTRY_POINTS = "[checkerq.problem_types]\nslow = tools.bench.slow_parts:SlowCheck\n"


class Site:
    server: Server

    def __init__(self, store: str, folder: Path, stack: ExitStack, checkout: Path = ROOT) -> None:
        self.checkout = checkout
        self._store, self._folder, self._stack = store, folder, stack
        self._cluster: Cluster | None = None

    def database(self) -> str:
        """The URI of a new database of the chosen store. On MongoDB they share one mongod."""
        name = uuid.uuid4().hex
        if self._store == "sqlite":
            return f"sqlite://{quote(str(self._folder / name))}.db"
        self._cluster = self._cluster or self._start_cluster()
        return with_database(self._cluster.uri, name)

    def separate_database(self) -> tuple[str, Mongod]:
        """A database in a mongod of its own, which can be frozen while the others work."""
        cluster = self._start_cluster()
        return with_database(cluster.uri, "separate"), cluster.nodes[0]

    async def serve(
        self, uri: str, settings: Mapping[str, int] | None = None, *, slow_parts: bool = False
    ) -> None:
        """`settings` has names such as "limits.max_wait"."""
        env: dict[str, object] = {
            f"CHECKERQ_{name.replace('.', '_').upper()}": value
            for name, value in (settings or {}).items()
        }
        # stevedore would otherwise leave a cache file in the home folder for every run.
        env |= {"PYTHONPATH": self.checkout, "XDG_CACHE_HOME": self._folder}
        command = CHECKERQ
        if slow_parts:
            self._install_plug_in()
            command = (sys.executable, "-m", "tools.bench.slow_parts")
        self.server = Server(["--bind", "127.0.0.1:0", "--store", uri], self._folder, env, command)
        self._stack.callback(self.server.kill)
        try:
            with closing(Connection(self.server.url, {})) as http:
                async with asyncio.timeout(_START_SECONDS):
                    while (await http.call("GET", "/v2/ping", expect=(204, 503))).status == 503:
                        await asyncio.sleep(0.5)
        except TimeoutError:
            said = "\n".join(self.server.output.splitlines()[-5:])
            raise Failed(f"the server of {self.checkout} does not work. It said:\n{said}") from None

    def _start_cluster(self) -> Cluster:
        return self._stack.enter_context(closing(Cluster(self._folder, cache_gb=_CACHE_GB)))

    def _install_plug_in(self) -> None:
        # The server runs in this folder, so Python finds the package there and nowhere else.
        package = self._folder / "slow_parts-1.dist-info"
        package.mkdir()
        (package / "METADATA").write_text("Metadata-Version: 2.1\nName: slow-parts\nVersion: 1\n")
        (package / "entry_points.txt").write_text(_ENTRY_POINTS)


@contextmanager
def temporary_site(store: str, checkout: Path = ROOT) -> Iterator[Site]:
    with tempfile.TemporaryDirectory(prefix="checkerq-measure-") as folder, ExitStack() as stack:
        yield Site(store, Path(folder), stack, checkout)
