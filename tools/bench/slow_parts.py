"""Runs `checkerq` with a slow problem type, and with name look-ups that never leave the process."""

import asyncio
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import uvloop

from checkerq.grading import ProblemType

SLOW_DOMAIN = ".slow.localhost"
LOOKING_UP = "Looking up a slow name"
"""The server prints this, so that a measurement can tell that the slow look-up was used."""
LOOKUP_SECONDS = 10
CHECK_SECONDS = 1

_real_getaddrinfo = socket.getaddrinfo
# uvloop resolves names in libuv, which does not call Python and runs two look-ups at a time.
# These threads take its place, with the same limit.
_loop_threads = ThreadPoolExecutor(2)


class SlowCheck(ProblemType):
    def check_result(self, result: Any) -> None:
        time.sleep(CHECK_SECONDS)


def _getaddrinfo(host: Any, *arguments: Any, **options: Any) -> Any:
    """A slow name fails after a long time. Every other name is the loopback address."""
    name = host.decode() if isinstance(host, bytes) else str(host)
    if name.rstrip(".").endswith(SLOW_DOMAIN):
        print(LOOKING_UP, file=sys.stderr, flush=True)
        time.sleep(LOOKUP_SECONDS)
        raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure in name resolution")
    return _real_getaddrinfo("127.0.0.1", *arguments, **options)


async def _loop_getaddrinfo(loop: asyncio.AbstractEventLoop, *arguments: Any, **named: Any) -> Any:
    return await loop.run_in_executor(_loop_threads, partial(_getaddrinfo, *arguments, **named))


if __name__ == "__main__":
    from checkerq.cli import main

    socket.getaddrinfo = _getaddrinfo
    uvloop.Loop.getaddrinfo = _loop_getaddrinfo  # type: ignore[assignment, method-assign]
    # If aiodns is installed, aiohttp uses it, and it would ask a real name server.
    sys.modules["aiodns"] = None  # type: ignore[assignment]
    main(prog_name="checkerq")
