"""Listing a queue's submissions, and regrading them."""

from falcon.asgi import Response

from checkerq.auth import access
from checkerq.core import audit
from checkerq.grading import view
from checkerq.grading.documents import summary
from checkerq.grading.regrading import Selection
from checkerq.model import Listing, Status
from checkerq.transport.checker import paths
from checkerq.transport.checker.api import Api
from checkerq.transport.checker.schemas import STATE
from checkerq.transport.shared import markers
from checkerq.transport.shared.jsonapi import reply
from checkerq.transport.shared.query import BOOLEAN, Query, default
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.validation import Schema, fields, integer, list_of, text

_FINAL = ["SUCCESS", "ERROR", "EXPIRED"]
_LISTING = Query(
    state=list_of(STATE, len(view.State)),
    owner=text(256),
    marker=text(16),
    limit=default(integer(1, 100), 20),
    newest_first=default(BOOLEAN, False),
)
_REGRADE = Schema(
    fields(
        {
            "states": list_of({"enum": _FINAL}, len(_FINAL)),
            "owner": text(256),
            "type": text(64),
            "since": {"type": "number"},
            "until": {"type": "number"},
            "original_times": BOOLEAN,
            "ids": list_of(text(128), 100),
            "callback": BOOLEAN,
            "dry_run": BOOLEAN,
        },
        closed=True,
    )
)


class History:
    def __init__(self, api: Api) -> None:
        self._api = api

    def routes(self) -> list[Route]:
        many, regrade = f"{paths.QUEUE}/submission", f"{paths.QUEUE}/regrade"
        return [
            Route("GET", many, self.page, "submissions.list", "submissions", _LISTING),
            Route("POST", regrade, self.regrade, "submissions.regrade", "regrade", body=_REGRADE),
        ]

    async def page(self, req: Request, resp: Response, queue_name: str) -> None:
        key, query = self._api.key(req, queue_name), _LISTING.read(req)
        listing = Listing(
            statuses=_statuses(query.get("state", list(view.State))),
            limit=query["limit"],
            after=markers.sequence_in(query.get("marker")),
            owner=req.principal.as_owner(query.get("owner")),
            backwards=query["newest_first"],
        )
        page = await self._api.core.messages.page(key, listing)
        marker = markers.after(page[-1]) if len(page) == listing.limit else None
        page = [message for message in page if access.lists(req.principal, message)]
        resubmitted = await self._api.grading.submissions.resubmitted(key, page)
        regraded = await self._api.grading.regrading.replaced(key, page)
        submissions = [self._api.shown(req, summary(req.base_url, message)) for message in page]
        for row in submissions:
            if row["id"] in regraded or row["id"] in resubmitted:
                row["replaced"] = "regrade" if row["id"] in regraded else "resubmission"
        reply(req, resp, {"submissions": submissions, "marker": marker})

    async def regrade(self, req: Request, resp: Response, queue_name: str) -> None:
        key, given = self._api.key(req, queue_name), await self._api.checked(req, _REGRADE)
        asked = dict(given)
        call_back, statuses = given.pop("callback", True), _statuses(given.pop("states", _FINAL))
        if "type" in given:
            given["type"] = given["type"].lower()
        dry_run, regrading = given.pop("dry_run", False), self._api.grading.regrading
        selection = Selection(statuses=statuses, **given)
        if dry_run:
            counts = {"count": await regrading.count(key, selection)}
            if removed := await regrading.count_removed(key, selection):
                counts["removed"] = removed
            reply(req, resp, {**counts, "ids": []})
            return
        if "owner" in asked:
            asked["owner"] = await self._api.grading.erasures.fingerprint(
                key.project, given["owner"]
            )
        audit.note(selection=asked)
        made = await regrading.regrade(key, selection, req.base_url, call_back=call_back)
        audit.note(count=len(made))
        reply(req, resp, {"count": len(made), "ids": made}, 201 if made else 200)


def _statuses(states: list[str]) -> tuple[Status, ...]:
    return tuple(status for status, state in view.STATES.items() if state in states)
