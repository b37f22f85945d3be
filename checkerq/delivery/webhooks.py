"""JSON posts, signed in the Standard Webhooks format with a key for each project."""

import base64
import hmac
from collections.abc import Mapping

from checkerq.core import Core
from checkerq.delivery.http import Http


class Webhooks:
    def __init__(self, core: Core, http: Http) -> None:
        self._core, self._http = core, http

    async def secret(self, project: str) -> str:
        """What the project's receivers verify with."""
        return "whsec_" + base64.b64encode(await self._key(project)).decode()

    async def send(
        self,
        project: str,
        url: str,
        webhook_id: str,
        body: bytes,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        """`webhook_id` is the same on every try, so that a receiver can tell repeats."""
        sent_at = str(int(self._core.clock()))
        signed = f"{webhook_id}.{sent_at}.".encode() + body
        signature = base64.b64encode(hmac.digest(await self._key(project), signed, "sha256"))
        all_headers = {
            "content-type": "application/json",
            **{name.lower(): value for name, value in (headers or {}).items()},
            "webhook-id": webhook_id,
            "webhook-timestamp": sent_at,
            "webhook-signature": f"v1,{signature.decode()}",
        }
        await self._http.post(url, body, all_headers)

    async def _key(self, project: str) -> bytes:
        generation = (await self._core.projects.get(project)).key_generation
        return bytes.fromhex(await self._core.signer.sign("webhook", project, generation))
