"""Gzips replies for clients that ask."""

import asyncio
import gzip
import re
from functools import lru_cache, partial

from falcon.asgi import Response

from checkerq.transport.shared.request import Request

MIN_BYTES = 512
_ON_LOOP_BYTES = 64 << 10
_compress = partial(gzip.compress, compresslevel=1, mtime=0)


async def compress(req: Request, resp: Response, data: bytes) -> None:
    resp.append_header("Vary", "Accept-Encoding")
    if _accepts_gzip(req.raw.get(b"accept-encoding")):
        small = len(data) <= _ON_LOOP_BYTES
        resp.data = _compress(data) if small else await asyncio.to_thread(_compress, data)
        resp.set_header("Content-Encoding", "gzip")


@lru_cache(maxsize=64)
def _accepts_gzip(header: bytes | None) -> bool:
    text = (header or b"").decode("latin-1").lower().replace(" ", "")
    offers = (offer.partition(";") for offer in text.split(","))
    allowed = {name: not re.fullmatch(r"q=0\.?0*", weight) for name, _, weight in offers}
    return allowed.get("gzip", allowed.get("*", False))
