"""The grader's end of the socket."""

import fcntl
import json
import os
import shutil
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Self

from checkerq.worker.faults import CannotRun
from checkerq.worker.runs.records import Request, Run

Input = bytes | str | os.PathLike[str]

_MAX_SOCKET_PATH = 100


class Running:
    """A program that has been started. Leaving the `with` block kills it.

    If `stdout` is given, the program writes there and its `Run` has no stdout.
    """

    def __init__(self, server: Path, request: Request, stdin: int, stdout: int | None = None):
        self._socket = socket.socket(socket.AF_UNIX)
        try:
            _connect(self._socket, server)
            socket.send_fds(self._socket, [b"\n"], [stdin] if stdout is None else [stdin, stdout])
            self._socket.sendall(json.dumps(asdict(request)).encode() + b"\n")
        except OSError as error:
            self._socket.close()
            raise CannotRun(f"The worker does not answer: {error}.") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    def fileno(self) -> int:
        """It becomes readable when the program has ended."""
        return self._socket.fileno()

    def stop(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)

    def wait(self) -> Run:
        with self._socket.makefile("rb") as reply:
            if not (line := reply.readline()):
                raise CannotRun("The process that ran the answer has died.")
            fields = json.loads(line)
            if "invalid" in fields:
                raise ValueError(fields["invalid"])
            if "trouble" in fields:
                raise CannotRun(fields["trouble"])
            for stream in ("stdout", "stderr"):
                fields[stream] = reply.read(fields[stream])
        return Run(**fields)


def run(server: Path, request: Request, stdin: Input = b"") -> Run:
    with sealed(stdin) as source, Running(server, request, source) as running:
        return running.wait()


@contextmanager
def sealed(content: Input) -> Iterator[int]:
    """A copy that cannot be changed. Given the file itself, a program could reopen it to write."""
    with os.fdopen(os.memfd_create("stdin", os.MFD_ALLOW_SEALING | os.MFD_CLOEXEC), "wb") as copy:
        if isinstance(content, os.PathLike):
            with Path(content).open("rb") as file:
                shutil.copyfileobj(file, copy)
        else:
            copy.write(content.encode() if isinstance(content, str) else content)
        copy.seek(0)
        seals = fcntl.F_SEAL_WRITE | fcntl.F_SEAL_GROW | fcntl.F_SEAL_SHRINK
        fcntl.fcntl(copy, fcntl.F_ADD_SEALS, seals)
        yield copy.fileno()


def _connect(connection: socket.socket, server: Path) -> None:
    if len(bytes(server)) <= _MAX_SOCKET_PATH:
        connection.connect(str(server))
        return
    folder = os.open(server.parent, os.O_RDONLY)
    try:
        connection.connect(f"/proc/self/fd/{folder}/{server.name}")
    finally:
        os.close(folder)
