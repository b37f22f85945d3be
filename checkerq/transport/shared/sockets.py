"""For WebSockets on which the server speaks and the client listens."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import falcon
from falcon.asgi import WebSocket

from checkerq.core.long_polls import Wait


@contextmanager
def until_closed(ws: WebSocket, seconds: float) -> Iterator[Wait]:
    """A wait that ends early if the client goes."""
    hangup = asyncio.create_task(_ignore_all(ws))
    try:
        yield Wait(seconds, hangup)
    finally:
        hangup.cancel()


async def _ignore_all(ws: WebSocket) -> None:
    with suppress(falcon.WebSocketDisconnected):
        while True:
            with suppress(falcon.PayloadTypeError):
                await ws.receive_text()
