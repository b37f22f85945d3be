"""A loopback HTTP server, on the test's own loop, for whatever a node sends out."""

import asyncio
import json
from contextlib import suppress
from typing import NamedTuple

from tests.support import calls

_HANG = 20


class Received(NamedTuple):
    path: str
    headers: dict[str, str]
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


class Receiver:
    """It answers with `status`, or hangs up if that is None. Clearing `answering` stalls it."""

    def __init__(self, status, tls=None):
        self._tls, self._connections, self._tasks = tls, [], []
        self.status, self.headers, self.received = status, {}, []
        self.answering, self._arrived = asyncio.Event(), asyncio.Event()
        self.answering.set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0, ssl=self._tls)
        self.port = self._server.sockets[0].getsockname()[1]
        self.origin = f"{'https' if self._tls else 'http'}://127.0.0.1:{self.port}"
        self.url = f"{self.origin}/hook"
        return self

    async def __aexit__(self, *_):
        self.answering.set()
        # A connection that has just arrived needs a few turns of the loop to reach `_accept`.
        asyncio.get_running_loop().remove_reader(self._server.sockets[0])
        for _ in range(4):
            await asyncio.sleep(0)
        self._server.close()
        # Closing TLS waits for the peer's goodbye, which may come after the test's loop has ended.
        for connection in self._connections:
            connection.abort()
        await asyncio.gather(*self._tasks, asyncio.sleep(0), return_exceptions=True)
        await self._server.wait_closed()

    def values(self, field):
        return [request.json[field] for request in self.received]

    async def has(self, count):
        """Waits for this many requests. The limit only stops a hang."""
        async with asyncio.timeout(_HANG):
            while len(self.received) < count:
                self._arrived.clear()
                await self._arrived.wait()
        return self.received

    def _accept(self, reader, writer):
        self._connections.append(writer.transport)
        self._tasks.append(asyncio.create_task(self._serve(reader, writer)))

    async def _serve(self, reader, writer):
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
            headers = {k.lower(): v for k, _, v in (line.partition(": ") for line in lines)}
            body = await reader.readexactly(int(headers.get("content-length", 0)))
            self.received.append(Received(first.split()[1], headers, body))
            self._arrived.set()
            await self.answering.wait()
            if self.status is not None:
                fields = {"Content-Length": 0, "Connection": "close", **self.headers}
                head = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
                writer.write(f"HTTP/1.1 {self.status} -\r\n{head}\r\n".encode())
        writer.close()


async def deliver(*apis):
    """One round of the duties that an in-process node does not run by itself."""
    dispatchers = [api.node.outbox.dispatcher for api in apis]
    await asyncio.gather(*(dispatcher.join() for dispatcher in dispatchers))
    await asyncio.gather(*(dispatcher.poll() for dispatcher in dispatchers))
    await asyncio.gather(*(dispatcher.join() for dispatcher in dispatchers))


async def notify(*apis):
    await asyncio.gather(*(api.node.notifier.poll() for api in apis))
    await asyncio.gather(*(api.node.notifier.join() for api in apis))


async def graded(api, **fields):
    """A submission that has just been given its result."""
    submission = await calls.leased(api, **fields)
    calls.ok(await calls.succeed(api, submission), 204)
    return submission


async def delivery_of(api, submission):
    """Its one delivery, after a round of delivering."""
    await deliver(api)
    (delivery,) = (await calls.read(api, submission))["deliveries"]
    return delivery
