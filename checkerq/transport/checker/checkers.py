"""Checkers: who they are, what they are doing, and their heartbeats."""

import asyncio
from contextlib import suppress
from typing import Any

import msgspec
from falcon.asgi import Response

from checkerq.errors import Conflict, Forbidden, NotFound, Unavailable
from checkerq.grading.leases import HeldLease
from checkerq.grading.links import PREFIX, submission_url
from checkerq.grading.registry import Checker
from checkerq.model import Claim, Listing, Message, QueueKey, Status
from checkerq.transport.checker.api import Api
from checkerq.transport.shared.jsonapi import reply
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.validation import Schema, fields, list_of, text

_HEARTBEAT = Schema(
    fields(
        {
            "checker": text(128),
            "leases": list_of(
                fields({"id": text(128), "lease": text(128)}, ["id", "lease"]), 500, 0
            ),
        },
        required=["checker"],
        closed=True,
    )
)
_AT_WORK = Listing(statuses=(Status.CLAIMED,), limit=200)


class Checkers:
    def __init__(self, api: Api) -> None:
        self._api, self._registry = api, api.grading.registry

    def routes(self) -> list[Route]:
        checkers, heartbeat = f"{PREFIX}/checker", f"{PREFIX}/heartbeat"
        return [
            Route("GET", checkers, self.page, "checkers.list", "checkers"),
            Route("POST", heartbeat, self.beat, "lease.update", "heartbeat", body=_HEARTBEAT),
        ]

    async def page(self, req: Request, resp: Response) -> None:
        who, core = req.principal, self._api.core
        who.require_whole_project()
        checkers, keys = await self._registry.of_project(who.project), set[QueueKey]()
        for pattern in {pattern for checker in checkers for pattern in checker.queues}:
            keys.update(await core.queues.matching(QueueKey(who.project, pattern)))
        work: dict[tuple[str, str], list[dict[str, Any]]] = {}
        for key in sorted(keys):
            with suppress(Unavailable):
                for message in await core.messages.page(key, _AT_WORK):
                    if claim := message.claim:
                        job = _job(req, message, claim)
                        work.setdefault((claim.holder, claim.label), []).append(job)
        now = core.clock()
        rendered = [_render(c, now, work.get((c.account, c.name), [])) for c in checkers]
        reply(req, resp, {"checkers": rendered})

    async def beat(self, req: Request, resp: Response) -> None:
        given, who = await self._api.checked(req, _HEARTBEAT), req.principal

        async def keep(lease: dict[str, str]) -> dict[str, str] | None:
            try:
                key = await self._api.locate(req, lease["id"])
                await self._api.grading.leases.beat(
                    HeldLease(key, lease["id"], who.account, lease["lease"])
                )
            except (Conflict, Forbidden, NotFound) as error:
                return {"id": lease["id"], "code": error.code, "description": str(error)}
            return None

        lost = await asyncio.gather(*map(keep, given.get("leases", ())))
        await self._registry.record_heartbeat(who.project, who.account, given["checker"])
        reply(req, resp, {"lost": [loss for loss in lost if loss]})


def _job(req: Request, message: Message, claim: Claim) -> dict[str, Any]:
    url, since = submission_url(req.base_url, message.id), int(claim.started_at)
    return {"id": message.id, "url": url, "queue": message.queue.name, "since": since}


def _render(checker: Checker, now: float, work: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        "name": checker.name,
        "account": checker.account,
        "capabilities": msgspec.Raw(checker.capabilities),
        "queues": checker.queues,
        "heartbeat": checker.heartbeat,
        "last_contact": int(checker.seen_at),
        "present": checker.present_until > now or bool(work),
        "work": work,
    }
