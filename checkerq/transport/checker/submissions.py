"""What a producer does: submit, follow and cancel."""

from falcon.asgi import Response

from checkerq.grading import requirements
from checkerq.grading.submissions import Document, NewSubmission
from checkerq.transport.checker import paths
from checkerq.transport.checker.api import Api, render
from checkerq.transport.jsonapi import raw_field, reply
from checkerq.transport.request import Request
from checkerq.transport.routes import Route
from checkerq.validation import Schema, fields, integer, or_null, text

_SUBMISSION = Schema(
    fields(
        {
            "type": text(64),
            "payload": {},
            "owner": or_null(text(256)),
            "priority": or_null(integer(-9, 9)),
            "requires": or_null(requirements.SCHEMA),
            "supersede_key": or_null(text(2048)),
        },
        required=["type", "payload"],
        closed=True,
    )
)
_IDEMPOTENCY_KEY = Schema(text(256))


class Submissions:
    def __init__(self, api: Api) -> None:
        self._api, self._submissions = api, api.grader.submissions

    def routes(self) -> list[Route]:
        many, one = f"{paths.QUEUE}/submission", paths.SUBMISSION
        return [
            Route("POST", many, self.submit, "submission.create", "submit", body=_SUBMISSION),
            Route("GET", one, self.get, "submission.get", "submission", self._api.wait),
            Route("DELETE", one, self.cancel, "submission.cancel", "submission-cancel"),
        ]

    async def submit(self, req: Request, resp: Response, queue_name: str) -> None:
        key = self._api.key(req, queue_name)
        data, given = await self._api.body(req, self._api.config.grading.max_submission_bytes)
        _SUBMISSION.check(given)
        if (idempotency_key := req.get_header("Idempotency-Key")) is not None:
            _IDEMPOTENCY_KEY.check(idempotency_key, ("Idempotency-Key",))
        new = NewSubmission(
            type=given["type"],
            payload=Document(raw_field(data, "payload"), given["payload"]),
            owner=given.get("owner"),
            priority=int(given.get("priority") or 0),
            requires=given.get("requires") or {},
            supersede_key=given.get("supersede_key"),
            idempotency_key=idempotency_key,
            reaches=req.principal.reaches,
        )
        document = render(req.base_url, await self._submissions.submit(key, new))
        resp.set_header("Location", document["url"])
        reply(req, resp, document, 201)

    async def get(self, req: Request, resp: Response, submission_id: str) -> None:
        seconds = self._api.wait.read(req)["wait"]
        key = await self._api.locate(req, submission_id)
        with req.waiting(seconds) as wait:
            message = await self._submissions.get(key, submission_id, wait)
        document = render(req.base_url, message)
        if position := await self._submissions.position(message):
            document["position"] = position
        reply(req, resp, document)

    async def cancel(self, req: Request, resp: Response, submission_id: str) -> None:
        await self._submissions.cancel(await self._api.locate(req, submission_id), submission_id)
        resp.status = 204
