"""A process that relays connections on loopback, and can make a route go silent.

A silent route holds what it is sent, and delivers it when the silence ends, as TCP does after a
partition. The relay is a process of its own, so that the load generator does not delay it.
"""

import asyncio
import json
import socket
import subprocess
import sys
import threading
from collections.abc import Collection, Iterable
from contextlib import ExitStack
from typing import Any

import uvloop

from tools.processes.installs import ROOT

REQUESTS, REPLIES = "requests", "replies"


class Relay:
    def __init__(self, routes: Iterable[str]) -> None:
        with ExitStack() as stack:
            listeners = {
                route: stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=1024))
                for route in routes
            }
            self.ports: dict[str, int] = {r: s.getsockname()[1] for r, s in listeners.items()}
            descriptors = {route: listener.fileno() for route, listener in listeners.items()}
            self._process = subprocess.Popen(
                [sys.executable, "-m", __name__, json.dumps(descriptors)],
                cwd=ROOT,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=list(descriptors.values()),
                start_new_session=True,
            )
        self._lock = threading.Lock()

    def point(self, route: str, port: int | None) -> None:
        """With no port, the route closes each new connection."""
        self._tell(route, port=port)

    def silence(self, route: str, directions: Collection[str]) -> int:
        """Holds back only these directions from now on. Returns the bytes held until now."""
        return self._tell(route, silent=list(directions))

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()

    def _tell(self, route: str, **changes: object) -> int:
        assert self._process.stdin
        assert self._process.stdout
        with self._lock:
            self._process.stdin.write(json.dumps([route, changes]).encode() + b"\n")
            self._process.stdin.flush()
            return int(self._process.stdout.readline())


class _Route:
    def __init__(self) -> None:
        self.port: int | None = None
        self.silent: list[str] = []
        self.holding: set[_End] = set()


class _End(asyncio.Protocol):
    """Reads one side of a connection, and writes to the other side."""

    def __init__(self, route: _Route, direction: str, other: Any = None) -> None:
        self._route, self._direction, self._other = route, direction, other
        self.held, self._ended = b"", False

    def connection_made(self, transport: Any) -> None:
        if self._other is None:
            self._connecting = asyncio.create_task(self._connect(transport))

    def data_received(self, data: bytes) -> None:
        self.held += data
        self.forward()

    def connection_lost(self, error: Exception | None) -> None:
        self._ended = True
        self.forward()

    def forward(self) -> None:
        if self._direction in self._route.silent:
            self._route.holding.add(self)
        elif self._other is not None and not self._other.is_closing():
            self._other.write(self.held)
            self.held = b""
            if self._ended:
                self._other.close()

    async def _connect(self, client: Any) -> None:
        try:
            if self._route.port is None:
                raise ConnectionRefusedError
            self._other, _ = await asyncio.get_running_loop().create_connection(
                lambda: _End(self._route, REPLIES, client), "127.0.0.1", self._route.port
            )
        except OSError:
            client.close()
        self.forward()


async def _listen(descriptor: int) -> _Route:
    route, listener = _Route(), socket.socket(fileno=descriptor)
    loop = asyncio.get_running_loop()
    await loop.create_server(lambda: _End(route, REQUESTS), sock=listener, backlog=1024)
    return route


async def _serve(descriptors: dict[str, int]) -> None:
    routes = {name: await _listen(descriptor) for name, descriptor in descriptors.items()}
    while line := await asyncio.to_thread(sys.stdin.readline):
        name, changes = json.loads(line)
        route = routes[name]
        vars(route).update(changes)
        holding, route.holding = route.holding, set()
        print(sum(len(end.held) for end in holding), flush=True)
        for end in holding:
            end.forward()


if __name__ == "__main__":
    uvloop.run(_serve(json.loads(sys.argv[1])))
