"""Looks up host names, so that one project's slow names delay nobody else."""

import asyncio
import socket

from aiohttp.abc import AbstractResolver, ResolveResult

from checkerq import turns
from checkerq.cache import Cache
from checkerq.threads import Threads

_THREADS, _SHARE = 64, 4
_CACHED_FOR = 10.0
_LONGEST_WAIT = 60.0


class Resolver(AbstractResolver):
    """The event loop's own resolver has a few threads, which all callers share."""

    def __init__(self) -> None:
        self._threads = Threads("resolver", _THREADS, _SHARE)
        # The project is in the key, or it could join a look-up that waits for another's turn.
        self._found = Cache(self._look_up, asyncio.get_running_loop().time, _CACHED_FOR, size=1000)

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        return await self._found.get((turns.project.get(), host, port, family))

    async def close(self) -> None:
        """A look-up cannot be interrupted, so there is nothing to do."""

    async def _look_up(self, wanted: tuple[str, str, int, int]) -> list[ResolveResult]:
        _, host, port, family = wanted
        async with asyncio.timeout(_LONGEST_WAIT):
            found = await self._threads.run(
                socket.getaddrinfo, host, port, family, socket.SOCK_STREAM, 0, socket.AI_ADDRCONFIG
            )
        return [
            ResolveResult(
                hostname=host,
                host=str(address[0]),
                port=port,
                family=its_family,
                proto=protocol,
                flags=socket.AI_NUMERICHOST | socket.AI_NUMERICSERV,
            )
            for its_family, _, protocol, _, address in found
        ]
