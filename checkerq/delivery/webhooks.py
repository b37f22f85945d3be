"""JSON posts, signed in the Standard Webhooks format with a key for each project."""

import base64
import hmac
from collections.abc import Mapping

from checkerq.clock import Clock
from checkerq.core import Core
from checkerq.core.uploads import Upload
from checkerq.delivery.http import Http


class Webhooks:
    def __init__(self, core: Core, http: Http, machine_clock: Clock) -> None:
        self._core, self._http, self._clock = core, http, machine_clock

    async def secret(self, project: str) -> str:
        """The secret with which the project's receivers verify signatures."""
        return "whsec_" + base64.b64encode(await self._key(project)).decode()

    async def send(
        self,
        project: str,
        url: str,
        webhook_id: str,
        body: bytes,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        """`webhook_id` is the same on every try, so that a receiver can detect repeats."""
        sent_at = str(int(self._clock()))
        signed = f"{webhook_id}.{sent_at}.".encode() + body
        signature = base64.b64encode(hmac.digest(await self._key(project), signed, "sha256"))
        all_headers = {
            **_with_type(headers),
            "webhook-id": webhook_id,
            "webhook-timestamp": sent_at,
            "webhook-signature": f"v1,{signature.decode()}",
        }
        await self._http.post(url, body, all_headers, login_of=project)

    async def send_unsigned(
        self, url: str, body: Upload, headers: Mapping[str, str] | None
    ) -> None:
        """Send a body that a user wrote. With a signature or a login, it could imitate a grade."""
        await self._http.post(url, body, _with_type(headers))

    async def _key(self, project: str) -> bytes:
        generation = (await self._core.projects.get(project)).key_generation
        return bytes.fromhex(await self._core.signer.sign("webhook", project, generation))


def _with_type(headers: Mapping[str, str] | None) -> dict[str, str]:
    given = {name.lower(): value for name, value in (headers or {}).items()}
    return {"content-type": "application/json", **given}
