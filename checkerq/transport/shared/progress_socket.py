"""Sends a submission's progress over a WebSocket."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

import falcon
import msgspec
from falcon.asgi import WebSocket

from checkerq.core import Core
from checkerq.core.long_polls import Wait
from checkerq.grading import progress, view
from checkerq.model import QueueKey

_LONGEST_SOCKET = 86_400
_NORMAL, _GOING_AWAY = 1000, 1001


async def send_progress(
    ws: WebSocket, core: Core, find: Callable[[Wait], Awaitable[tuple[QueueKey, str]]]
) -> tuple[int, str]:
    """Send every event of the submission that `find` gives. Returns the close code and reason."""
    hangup = asyncio.create_task(_until_closed(ws))
    try:
        wait = Wait(_LONGEST_SOCKET, hangup)
        async for message, events in progress.follow(core, *await find(wait), 0, wait):
            for event in events:
                await ws.send_text(msgspec.json.encode(event).decode())
            if message.outcome:
                return _NORMAL, str(view.STATES[message.status])
        return _GOING_AWAY, ""
    finally:
        hangup.cancel()


async def _until_closed(ws: WebSocket) -> None:
    with suppress(falcon.WebSocketDisconnected):
        while True:
            with suppress(falcon.PayloadTypeError):
                await ws.receive_text()
