"""The routes of a running server and of a running ReCodEx gateway."""

import re
import sys
from pathlib import Path

import httpx

from tools.processes.server import Server
from tools.surface import Surface

# The gateway has no /openapi.json, and OpenAPI cannot describe a WebSocket. So this program runs
# a checkerq command and prints each route that is given to Falcon. `Server` adds "serve" after
# the name of the command, and the program removes it.
_PRINT_ROUTES = """
import sys
from falcon.asgi import App
from checkerq.cli import main

def add_route(app, template, resource, add=App.add_route, **options):
    for name in dir(resource):
        if name.startswith("on_"):
            print("route:", name.removeprefix("on_").upper(), template, flush=True)
    add(app, template, resource, **options)

App.add_route = add_route
main([sys.argv[1], *sys.argv[3:]])
"""
_ANY_PORT = "127.0.0.1:0"


class _Process(Server):
    def __init__(self, command: str, binds: list[str], folder: Path) -> None:
        arguments = [f"{flag}={_ANY_PORT}" for flag in binds]
        super().__init__(arguments, folder, command=(sys.executable, "-c", _PRINT_ROUTES, command))

    def get(self, path: str) -> httpx.Response:
        return httpx.get(self.url + path, trust_env=False, timeout=60)

    def printed_routes(self) -> list[tuple[str, str]]:
        self.get("/")  # Any reply shows that the application has been built.
        return re.findall(r"(?m)^route: (\S+) (\S+)$", self.output)

    def _announced(self) -> re.Match[str] | None:
        return re.search(r"http +(\S+) \(monitor", self.output) or super()._announced()


def describe(folder: Path) -> Surface:
    """The processes keep their data and logs in `folder`."""
    return {
        command: {f"{method} {_unnamed(template)}": {} for method, template in sorted(routes)}
        for command, routes in (("serve", _of_server(folder)), ("recodex", _of_gateway(folder)))
    }


def _of_server(folder: Path) -> list[tuple[str, str]]:
    server = _Process("serve", ["--bind"], folder)
    try:
        paths = server.get("/openapi.json").raise_for_status().json()["paths"]
        sockets = [route for route in server.printed_routes() if route[0] == "WEBSOCKET"]
        return [(method.upper(), path) for path in paths for method in paths[path]] + sockets
    finally:
        server.kill()


def _of_gateway(folder: Path) -> list[tuple[str, str]]:
    gateway = _Process("recodex", ["--client-bind", "--worker-bind", "--http-bind"], folder)
    try:
        return gateway.printed_routes()
    finally:
        gateway.kill()


def _unnamed(template: str) -> str:
    """A variable's name is not part of any request, so it may change."""
    return re.sub(r"{[^}]*}", "{}", template)
