"""The WebSocket on which a browser names a job, and then receives all of its progress."""

import asyncio
from functools import partial

import falcon
from falcon.asgi import WebSocket

from checkerq.core.long_polls import Wait
from checkerq.errors import Invalid, NotFound
from checkerq.model import QueueKey
from checkerq.transport.recodex.frames import JOB_ID
from checkerq.transport.recodex.jobs import Jobs
from checkerq.transport.shared.progress_socket import send_progress
from checkerq.transport.shared.request import Request

_NAMING_SECONDS = 20
_ARRIVAL_SECONDS = 30
"""A browser may know of a job a moment before the gateway does."""
_LOOK_EVERY = 0.25


class Monitor:
    def __init__(self, jobs: Jobs) -> None:
        self._jobs = jobs

    async def on_websocket(self, req: Request, ws: WebSocket) -> None:
        await ws.accept()
        find = partial(self._await_job, await _named_job(ws))
        code, _ = await send_progress(ws, self._jobs.core, find)
        await ws.close(code)

    async def _await_job(self, job_id: str, socket: Wait) -> tuple[QueueKey, str]:
        core, wait = self._jobs.core, Wait(_ARRIVAL_SECONDS, socket.hangup)
        async with core.quotas.one_more(self._jobs.key.project, "long_polls"):
            while (job := await self._jobs.find(job_id)) is None:
                if wait.over or core.long_polls.closed:
                    raise NotFound("There is no such job.")
                await asyncio.sleep(_LOOK_EVERY)
        return job.queue, job.id


async def _named_job(ws: WebSocket) -> str:
    try:
        async with asyncio.timeout(_NAMING_SECONDS):
            job_id = await ws.receive_text()
    except (TimeoutError, falcon.PayloadTypeError):
        job_id = ""
    if not JOB_ID.fullmatch(job_id):
        raise Invalid("The first message must be a job id.")
    return job_id
