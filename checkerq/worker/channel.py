"""Lines of JSON, and open files, between two of the worker's processes."""

import json
import os
import select
import socket
from collections.abc import Sequence
from typing import Any

_MAX_FILES = 4


class Channel:
    def __init__(self, connection: socket.socket) -> None:
        self._socket, self._unread = connection, bytearray()
        self._files: list[int] = []

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()
        for fd in self.take_files():
            os.close(fd)

    def send(self, message: object, files: Sequence[int] = ()) -> None:
        data = json.dumps(message).encode() + b"\n"
        sent = socket.send_fds(self._socket, [data], files) if files else 0
        if sent < len(data):
            self._socket.sendall(data[sent:])

    def wait(self, seconds: float | None) -> bool:
        """Return whether there is something to read from the socket."""
        # select.select would fail on the high descriptor numbers that a busy worker has.
        poll = select.poll()
        poll.register(self._socket, select.POLLIN)
        return bool(poll.poll(None if seconds is None else seconds * 1000))

    def receive(self, seconds: float | None = None) -> Any:
        """Return None if no message comes in time. Raises EOFError if the other end has closed."""
        data = bytes(self._unread)
        while b"\n" not in data:
            if not self.wait(seconds):
                return None
            try:
                data, files, *_ = socket.recv_fds(self._socket, 1 << 16, _MAX_FILES)
            except ConnectionResetError:
                raise EOFError from None
            for fd in files:
                os.set_inheritable(fd, False)
            self._files += files
            if not data:
                raise EOFError
            self._unread += data
        line, _, self._unread = self._unread.partition(b"\n")
        return json.loads(line)

    def take_files(self) -> list[int]:
        """The descriptors that have come with messages. The caller must close them."""
        files, self._files = self._files, []
        return files
