"""The WebSocket on which a browser names a job, and is told all of its progress."""

import asyncio

import falcon
import msgspec
from falcon.asgi import WebSocket

from checkerq.core.long_polls import Wait
from checkerq.errors import Invalid, NotFound
from checkerq.grading import progress
from checkerq.model import Message
from checkerq.transport.recodex.frames import JOB_ID
from checkerq.transport.recodex.jobs import Jobs
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.sockets import until_closed

_NAMING_SECONDS = 20
_ARRIVAL_SECONDS = 30
"""A browser may know of a job a moment before the gateway does."""
_LOOK_EVERY = 0.25
_LONGEST_SOCKET = 86_400
_NORMAL, _GOING_AWAY = 1000, 1001


class Monitor:
    def __init__(self, jobs: Jobs) -> None:
        self._jobs = jobs

    async def on_websocket(self, req: Request, ws: WebSocket) -> None:
        await ws.accept()
        job_id, code = await _named_job(ws), _GOING_AWAY
        with until_closed(ws, _LONGEST_SOCKET) as wait:
            job = await self._arrival(job_id, Wait(_ARRIVAL_SECONDS, wait.hangup))
            news = progress.follow(self._jobs.core, job.queue, job.id, 0, wait)
            async for message, events in news:
                for event in events:
                    await ws.send_text(msgspec.json.encode(event).decode())
                if message.outcome:
                    code = _NORMAL
        await ws.close(code)

    async def _arrival(self, job_id: str, wait: Wait) -> Message:
        core = self._jobs.core
        async with core.quotas.parking(self._jobs.key.project):
            while (job := await self._jobs.find(job_id)) is None:
                if wait.over or core.long_polls.closed:
                    raise NotFound("There is no such job.")
                await asyncio.sleep(_LOOK_EVERY)
        return job


async def _named_job(ws: WebSocket) -> str:
    try:
        async with asyncio.timeout(_NAMING_SECONDS):
            job_id = await ws.receive_text()
    except (TimeoutError, falcon.PayloadTypeError):
        job_id = ""
    if not JOB_ID.fullmatch(job_id):
        raise Invalid("The first message must be a job id.")
    return job_id
