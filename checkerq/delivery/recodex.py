"""Reports to ReCodEx's API. Each is a delivery, so it is stored together with the job's result."""

import base64
from urllib.parse import quote, urlencode

import msgspec

from checkerq import threads
from checkerq.config import Config
from checkerq.core import Core
from checkerq.delivery.guard import Guard
from checkerq.delivery.http import Http
from checkerq.delivery.outbox import outbox_message
from checkerq.documents import outline
from checkerq.model import BODY, RESULT, Delivery, Message, QueueKey, Reason, Status

PLACE = "recodex://api"
"""This cannot be the origin of a user's URL or the name of a queue."""

_JOB_STATUS, _ERROR = "recodex-status", "recodex-error"
_ENDINGS = {
    Reason.ATTEMPTS: "The job failed too many times.",
    Reason.AGE: "No worker finished the job in time.",
    Reason.CANCELLED: "The job was cancelled.",
}


class Reports:
    def __init__(self, core: Core, config: Config) -> None:
        self._core, self._settings = core, config.recodex
        self._retention = config.grading.retention
        # The address comes from this process's settings and never from the store, so it may be
        # a private one. Users' URLs go out through another client, with the usual guard.
        self._http = Http(Guard(("0.0.0.0/0", "::/0"), allow_loopback=True), config.delivery)
        self.senders = {_JOB_STATUS: self._send_status, _ERROR: self._send_error}

    def on_ending(self, job_id: str) -> Delivery | None:
        return Delivery(_JOB_STATUS, job_id, PLACE) if self._settings.api_url else None

    async def error(self, key: QueueKey, text: str) -> None:
        """Report a fault that belongs to no job."""
        if self._settings.api_url:
            now, body = self._core.clock(), msgspec.json.encode(text)
            like = Message(id="", queue=key, body=body, created_at=now, expires_at=now)
            report = outbox_message(like, [Delivery(_ERROR, "", PLACE)], self._retention)
            await self._core.messages.post(key, [report])

    async def close(self) -> None:
        await self._http.close()

    async def _send_status(self, message: Message, delivery: Delivery) -> None:
        route = f"job-status/{quote(delivery.target, safe='')}"
        if message.status is Status.SUCCEEDED:
            await self._post(route, status="OK")
        else:
            message = await self._core.messages.load_one(message, RESULT)
            await self._post(
                route,
                status="FAILED",
                message=await threads.compute(message.size, _why_failed, message),
            )

    async def _send_error(self, message: Message, delivery: Delivery) -> None:
        message = await self._core.messages.load_one(message, BODY)
        await self._post("error", message=msgspec.json.decode(message.body, type=str))

    async def _post(self, route: str, **fields: str) -> None:
        settings, headers = self._settings, {"Content-Type": "application/x-www-form-urlencoded"}
        if settings.api_username:
            login = f"{settings.api_username}:{settings.api_password}".encode()
            headers["Authorization"] = f"Basic {base64.b64encode(login).decode()}"
        url = f"{settings.api_url.rstrip('/')}/{route}"
        await self._http.post(url, urlencode(fields).encode(), headers, login_of=settings.project)


def _why_failed(message: Message) -> str:
    outcome = message.outcome
    if outcome and outcome.reason in _ENDINGS:
        last = next((a.error for a in reversed(message.attempts) if a.error), "")
        return _ENDINGS[outcome.reason] + (f" The last error was: {last}" if last else "")
    result = outline(outcome.body, ["message"]) if outcome and outcome.body else None
    said = result.get("message") if isinstance(result, dict) else None
    return str(said or "The job failed.")
