"""A ZeroMQ ROUTER socket that no peer can stop or stall."""

import asyncio
import logging
import os
import socket
from collections.abc import Awaitable, Callable
from typing import NoReturn

import zmq
import zmq.asyncio

from checkerq.errors import Invalid

log = logging.getLogger(__name__)

_MAX_FRAME_BYTES = 16 << 20
"""A peer that sends more is disconnected, before the frame is held in memory."""
_LINGER_MS = 500


class Router:
    def __init__(self, listener: socket.socket, peers: str) -> None:
        self._peers, self._context = peers, zmq.asyncio.Context()
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.setsockopt(zmq.MAXMSGSIZE, _MAX_FRAME_BYTES)
        self._socket.setsockopt(zmq.ROUTER_MANDATORY, 1)
        self._socket.setsockopt(zmq.ROUTER_HANDOVER, 1)
        listener.setblocking(False)
        self._socket.setsockopt(zmq.USE_FD, os.dup(listener.fileno()))
        # With a descriptor that is listening already, ZeroMQ uses the address only as a label.
        self._socket.bind(f"tcp://127.0.0.1:{listener.getsockname()[1]}")

    async def serve(self, handle: Callable[[bytes, list[bytes]], Awaitable[None]]) -> NoReturn:
        """`handle` must not wait for storage: every other peer waits for it."""
        while True:
            peer, *frames = await self._socket.recv_multipart()
            try:
                await handle(peer, frames)
            except Invalid as error:
                log.warning("Dropped a malformed message from a %s: %s", self._peers, error)
            except Exception:
                log.exception("A message from a %s could not be handled", self._peers)
            await asyncio.sleep(0)  # Receiving does not yield while messages are waiting.

    async def send(self, peer: bytes, *frames: str) -> bool:
        """False if the peer has gone, or has stopped reading."""
        try:
            await self._socket.send_multipart([peer, *map(str.encode, frames)], zmq.DONTWAIT)
        except zmq.ZMQError:
            return False
        return True

    def close(self) -> None:
        self._context.destroy(_LINGER_MS)
