"""Signatures that every server can check, from one secret in the catalogue."""

import hmac
import math
import secrets

import msgspec

from checkerq.cache import Cache
from checkerq.clock import Clock
from checkerq.errors import Forbidden
from checkerq.model import Entry
from checkerq.storage import Catalogue

_KIND = "secret"


class Signer:
    def __init__(self, catalogue: Catalogue, clock: Clock) -> None:
        self._catalogue, self._clock = catalogue, clock
        # Copying a hash that already has its key costs less than starting one.
        self._keyed = Cache(self._read, clock, math.inf)

    async def sign(self, purpose: str, *parts: object) -> str:
        signature = (await self._keyed.get("signing")).copy()
        signature.update(msgspec.msgpack.encode((purpose, *parts)))
        return signature.hexdigest()

    async def verify(self, signature: str, purpose: str, *parts: object) -> bool:
        return signature.isascii() and hmac.compare_digest(
            signature, await self.sign(purpose, *parts)
        )

    async def check_link(self, signature: str, expires: int, purpose: str, *parts: object) -> None:
        if not await self.verify(signature, purpose, expires, *parts):
            raise Forbidden("The link's signature is wrong.", code="bad_signature")
        if expires <= self._clock():
            raise Forbidden("The link has expired. Ask for a new one.", code="link_expired")

    async def _read(self, name: str) -> hmac.HMAC:
        fresh = Entry(_KIND, name, secrets.token_bytes(32))
        stored = await self._catalogue.get(_KIND, name)
        stored = stored or await self._catalogue.edit(_KIND, name, lambda old: old or fresh)
        return hmac.new((stored or fresh).value, digestmod="sha256")
