"""Sends a stored file or a long listing, one chunk at a time."""

import asyncio
from collections.abc import AsyncIterator

from falcon.asgi import Response

from checkerq.transport.shared.request import Request

_PIECE_BYTES = 64 << 10
"""The connection keeps a copy of what a slow reader has not taken, so it is given small pieces."""


async def send_file(req: Request, resp: Response, size: int, chunks: AsyncIterator[bytes]) -> None:
    resp.content_type, resp.content_length = "application/octet-stream", size
    await send_chunks(req, resp, chunks)


async def send_chunks(req: Request, resp: Response, chunks: AsyncIterator[bytes]) -> None:
    if req.method == "GET":
        # The first chunk is read now, while a failure can still be given its own status.
        resp.stream = _pieces(req, await anext(chunks, b""), chunks)


async def _pieces(req: Request, chunk: bytes, rest: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    # The HTTP server discards what is sent to a reader that has gone, and reports no error.
    hangup = asyncio.create_task(req.until_hangup())
    try:
        while chunk and not hangup.done():
            for offset in range(0, len(chunk), _PIECE_BYTES):
                yield chunk[offset : offset + _PIECE_BYTES]
            chunk = await anext(rest, b"")
    finally:
        hangup.cancel()
