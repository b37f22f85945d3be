"""Joins a reply's head and body into one write.

uvicorn writes them separately. Each write is a system call and a packet, and wakes the client.
"""

import asyncio
from typing import Any

_SMALL_BYTES = 16 << 10


class JoinedWrites:
    """Stands in for a transport, and holds small writes until the event loop's next pass."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self._held = transport, b""
        self._call_soon = asyncio.get_running_loop().call_soon
        self.is_closing = transport.is_closing

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if len(self._held) + len(data) > _SMALL_BYTES:
            self.flush()
            self._transport.write(data)
        elif data:
            if not self._held:
                self._call_soon(self.flush)
            self._held += data

    def flush(self) -> None:
        held, self._held = self._held, b""
        if held and not self.is_closing():
            self._transport.write(held)

    def close(self) -> None:
        self.flush()
        self._transport.close()
