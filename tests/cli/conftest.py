import json
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import pytest

from tests.support.server import zaqar_headers


class Wire(HTTPConnection):
    """One connection, on which sending a request and reading its reply are separate steps."""

    def begin(self, method, path, length=0):
        self.request(method, path, headers={**zaqar_headers(), "Content-Length": str(length)})

    def reply(self):
        response = self.getresponse()
        return response.status, json.loads(response.read() or "null")

    def round_trip(self):
        self.begin("GET", "/v1.1/queues")
        assert self.reply()[0] == 200

    def is_dropped(self):
        """Waits for the server to hang up."""
        try:
            return self.sock.recv(1) == b""
        except ConnectionResetError:
            return True


@pytest.fixture
def connect():
    with ExitStack() as stack:

        def connect(server):
            wire = stack.enter_context(closing(Wire(server.address, timeout=60)))
            wire.connect()
            return wire

        yield connect
