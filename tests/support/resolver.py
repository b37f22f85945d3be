"""Stands in for the system's resolver, so that no test asks about a name outside."""

import socket
import threading
from collections import Counter


class StubResolver:
    """Every name leads to loopback. Names that start with "slow" wait for `answering`."""

    def __init__(self, monkeypatch):
        self.asked, self.answering = Counter(), threading.Event()
        monkeypatch.setattr(socket, "getaddrinfo", self._look_up)

    def _look_up(self, host, port, *_, **__):
        self.asked[host] += 1
        if host.startswith("slow"):
            self.answering.wait()
        return [(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP, "", ("127.0.0.1", port))]
