"""Checkers: who they are, what they are doing, and their heartbeats."""

import asyncio
from typing import Any
from urllib.parse import quote

import msgspec
from falcon.asgi import Response

from checkerq import threads
from checkerq.errors import Conflict, Forbidden, NotFound
from checkerq.grading.checker_index import Checker
from checkerq.grading.checker_list import Job, ListedChecker
from checkerq.grading.leases import HeldLease
from checkerq.grading.links import PREFIX, submission_url
from checkerq.transport.checker.api import Api
from checkerq.transport.shared.jsonapi import reply
from checkerq.transport.shared.query import Query
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.validation import Schema, fields, list_of, or_null, text

_HEARTBEAT = Schema(
    fields(
        {
            "checker": text(128),
            "unhealthy": or_null(text(1000)),
            "leases": list_of(
                fields({"id": text(128), "lease": text(128)}, ["id", "lease"]), 500, 0
            ),
        },
        required=["checker"],
        closed=True,
    )
)
_PAGING = Query(marker=text(1024))


class Checkers:
    def __init__(self, api: Api) -> None:
        self._api, self._registry = api, api.grading.registry

    def routes(self) -> list[Route]:
        checkers, heartbeat = f"{PREFIX}/checker", f"{PREFIX}/heartbeat"
        return [
            Route("GET", checkers, self.page, "checkers.list", "checkers", _PAGING),
            Route("POST", heartbeat, self.beat, "lease.update", "heartbeat", body=_HEARTBEAT),
        ]

    async def page(self, req: Request, resp: Response) -> None:
        who, marker = req.principal, _PAGING.read(req).get("marker", "")
        who.require_whole_project()
        page, following = await self._api.grading.checker_list.page(who.project, marker)
        now, size = self._api.core.clock(), sum(100 * (1 + len(one.work)) for one in page)
        document: dict[str, Any] = {
            "checkers": await threads.compute(size, lambda: [_render(req, c, now) for c in page])
        }
        if following is not None:
            document["next"] = f"{req.base_url}{PREFIX}/checker?marker={quote(following, safe='')}"
        reply(req, resp, document)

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
        if "unhealthy" in given:
            cause = given["unhealthy"] or ""
            checker = Checker(given["checker"], who.account, b"{}", (), 0, 0, unhealthy=cause)
            await self._registry.record_health(who.project, checker)
        else:
            await self._registry.record_heartbeat(who.project, who.account, given["checker"])
        reply(req, resp, {"lost": [loss for loss in lost if loss]})


def _job(req: Request, job: Job) -> dict[str, Any]:
    url = submission_url(req.base_url, job.id)
    return {"id": job.id, "url": url, "queue": job.queue, "since": int(job.since)}


def _render(req: Request, listed: ListedChecker, now: float) -> dict[str, Any]:
    checker, work = listed.checker, [_job(req, job) for job in listed.work]
    return {
        "name": checker.name,
        "account": checker.account,
        "capabilities": msgspec.Raw(checker.capabilities),
        "queues": checker.queues,
        "heartbeat": checker.heartbeat,
        "last_contact": int(checker.seen_at),
        "present": checker.present_until > now or bool(work),
        "work": work,
        **({"unhealthy": checker.unhealthy} if checker.unhealthy else {}),
        **({"more_work": listed.more_work} if listed.more_work else {}),
    }
