"""Serves one job's requests to run a program. Nothing in a request is trusted."""

import json
import math
import os
import socket
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import NoReturn

from checkerq.worker.faults import CannotRun
from checkerq.worker.runs import execution
from checkerq.worker.runs.records import MAX_SECONDS, Request, Rules, Run

_MAX_AT_ONCE = 16
_MAX_REQUEST_BYTES = 1 << 20


def serve(
    listener: socket.socket, root: Path, rules: Rules, report_trouble: Callable[[str], object]
) -> NoReturn:
    """`root` is the job's folder."""
    slots = threading.Semaphore(_MAX_AT_ONCE)

    def answer(connection: socket.socket) -> None:
        with connection, suppress(OSError):
            try:
                reply = _encode(_run(connection, root, rules))
            except (ValueError, TypeError) as error:
                reply = json.dumps({"invalid": str(error)}).encode() + b"\n"
            except Exception as error:
                cause = f"The answer cannot be run: {error}"
                report_trouble(cause)
                reply = json.dumps({"trouble": cause}).encode() + b"\n"
            connection.sendall(reply)
        slots.release()

    while True:
        slots.acquire()
        threading.Thread(target=answer, args=[listener.accept()[0]], daemon=True).start()


def _run(connection: socket.socket, root: Path, rules: Rules) -> Run:
    with ExitStack() as stack:
        # socket.recv_fds would let another thread's program inherit the descriptors.
        extras = connection.recvmsg(1, socket.CMSG_LEN(8), socket.MSG_CMSG_CLOEXEC)[1]
        streams = [fd for *_, data in extras for fd in memoryview(data).cast("i")]
        for fd in streams:
            stack.callback(os.close, fd)
        with connection.makefile("rb") as lines:
            request = Request(**json.loads(lines.readline(_MAX_REQUEST_BYTES)))
        if rules.refusal:
            raise CannotRun(rules.refusal)
        stdin, stdout, *_ = *streams, None
        if stdin is None:
            raise ValueError("The request has no stdin.")
        request = _checked(request, rules, root)
        return execution.execute(request, rules, root, stdin, stdout, connection.fileno())


def _checked(request: Request, rules: Rules, root: Path) -> Request:
    """Fill in the worker's limits, and refuse a request for more than they allow."""
    if not request.argv:
        raise ValueError("argv is empty.")
    wall_time = request.wall_time_limit or 2 * request.time_limit + 1
    memory, output = request.memory_limit or rules.memory, request.output_limit or rules.output
    if not all(
        0 < limit < math.inf for limit in (request.time_limit, wall_time, memory or 1, output)
    ):
        raise ValueError("A limit must be a number above 0.")
    if request.time_limit > MAX_SECONDS:
        raise ValueError(f"A time limit must be at most {MAX_SECONDS:g} seconds.")
    for name, wanted, most in (("memory", memory, rules.memory), ("output", output, rules.output)):
        if wanted and most and wanted > most:
            raise ValueError(f"The {name} limit of {wanted} bytes is above --{name}-limit.")
    for path in map(Path, request.reads):
        # A job cannot write inside these paths, so it cannot swap one for a link after this check.
        inside = any(path.is_relative_to(top) for top in rules.readable)
        really = any(path.resolve().is_relative_to(Path(top).resolve()) for top in rules.readable)
        if not (inside and really and ".." not in path.parts and path.exists()):
            raise ValueError(f"{path} is not among the grader's files. Name it with --expose.")
        if root.is_relative_to(path.resolve()):
            raise ValueError(f"{path} holds the folders of jobs, so an answer may not read it.")
    return replace(
        request, wall_time_limit=wall_time, memory_limit=memory and int(memory), output_limit=output
    )


def _encode(run: Run) -> bytes:
    head = asdict(run) | {"stdout": len(run.stdout), "stderr": len(run.stderr)}
    return json.dumps(head).encode() + b"\n" + run.stdout + run.stderr
