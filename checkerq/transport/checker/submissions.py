"""What a producer does: submit, follow and cancel."""

from functools import partial
from typing import Any

from falcon.asgi import Response
from msgspec.structs import replace

from checkerq.auth import access
from checkerq.auth.principal import Principal
from checkerq.core import audit
from checkerq.delivery.guard import MAX_URL_LENGTH
from checkerq.documents import raw_field
from checkerq.errors import Forbidden, NotFound, quoted
from checkerq.grading import requirements
from checkerq.grading.callbacks import callback_to
from checkerq.grading.submissions import Document, NewSubmission
from checkerq.model import Message, QueueKey
from checkerq.transport.checker import paths
from checkerq.transport.checker.api import ENCODED_FILES, Api
from checkerq.transport.shared.forms import Form
from checkerq.transport.shared.jsonapi import reply
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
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
            "callback": or_null(text(MAX_URL_LENGTH)),
            "files": ENCODED_FILES,
            "reject_if_unrunnable": or_null({"type": "boolean"}),
            "revision": or_null(text(128)),
            "exempt": or_null({"type": "boolean"}),
        },
        required=["type", "payload"],
        closed=True,
    )
)
IDEMPOTENCY_KEY = Schema(text(256))


class Submissions:
    def __init__(self, api: Api) -> None:
        self._api, self._submissions = api, api.grading.submissions

    def routes(self) -> list[Route]:
        many, one = f"{paths.QUEUE}/submission", paths.SUBMISSION
        return [
            Route("POST", many, self.submit, "submission.create", "submit", body=_SUBMISSION),
            Route("GET", one, self.get, "submission.get", "submission", self._api.wait),
            Route("DELETE", one, self.cancel, "submission.cancel", "submission-cancel"),
        ]

    async def submit(self, req: Request, resp: Response, queue_name: str) -> None:
        key, policies = self._api.key(req, queue_name), self._api.grading.policies
        if req.principal.owner is not None:
            await self._refuse_a_way_round_rules(req.principal, key)
        limits = (await policies.of(key)).file_limits if req.unread else policies.file_limits
        with Form(limits, policies.settings.max_submission_bytes) as form:
            if size := form.least_file_bytes(req):
                await self._api.core.quotas.require_room(key.project, size)
            message = await self._submissions.submit(key, await self._read(req, form))
        document = await self._render(req, message)
        resp.set_header("Location", document["url"])
        reply(req, resp, document, 201)

    async def _refuse_a_way_round_rules(self, who: Principal, key: QueueKey) -> None:
        """A new queue has no rules, yet a worker that leases by a pattern would grade it."""
        if await self._api.core.queues.get(key):
            return
        if await self._api.grading.policies.any_has_rules(key.project, who.reaches):
            raise NotFound(
                f"There is no queue {quoted(key.name)}. Check the name, or ask staff to create it."
            )

    async def _read(self, req: Request, form: Form) -> NewSubmission:
        data, given = await self._api.body_with_files(req, form, _SUBMISSION.names)
        _SUBMISSION.check(given)
        if (idempotency_key := req.get_header("Idempotency-Key")) is not None:
            IDEMPOTENCY_KEY.check(idempotency_key, ("Idempotency-Key",))
        await form.add_encoded(given.get("files") or {}, "files")
        url = given.get("callback") and self._api.outbox.guard.check_url(
            given["callback"], "callback"
        )
        new = NewSubmission(
            base_url=req.base_url,
            reject_if_unrunnable=bool(given.get("reject_if_unrunnable")),
            callback=callback_to(url) if url else None,
            files=list(form.files.values()),
            type=given["type"],
            payload=Document(raw_field(data, "payload")),
            owner=given.get("owner"),
            priority=int(given.get("priority") or 0),
            requires=given.get("requires") or {},
            supersede_key=given.get("supersede_key"),
            idempotency_key=idempotency_key,
            revision=given.get("revision"),
            exempt=bool(given.get("exempt")),
            reaches=req.principal.reaches,
        )
        if new.exempt and not access.allows(req.principal, "queue.put"):
            raise Forbidden("exempt takes the role admin or member.", code="role_required")
        return new if req.principal.owner is None else _of_owner(req.principal, new)

    async def get(self, req: Request, resp: Response, submission_id: str) -> None:
        seconds = self._api.wait.read(req)["wait"]
        key = await self._api.locate(req, submission_id)
        with req.waiting(seconds) as wait:
            message = await self._submissions.get(key, submission_id, wait)
        document = await self._render(req, message)
        if estimate := await self._api.grading.estimator.of(message):
            document["position"] = estimate.position
            if estimate.seconds is not None:
                document["estimated_wait"] = estimate.seconds
            if estimate.wait_reason is not None:
                document["waiting"] = estimate.wait_reason
        reply(req, resp, document)

    async def cancel(self, req: Request, resp: Response, submission_id: str) -> None:
        key, who = await self._api.locate(req, submission_id), req.principal
        # On an open server everyone is an admin, and so nobody is known to be staff.
        by_staff = bool(who.account) and access.allows(who, "queue.purge")
        if by_staff:
            audit.note(queue=key.name)
        permit = partial(access.require_to_end, who)
        await self._submissions.cancel(key, submission_id, permit, by_staff=by_staff)
        resp.status = 204

    async def _render(self, req: Request, message: Message) -> dict[str, Any]:
        document = await self._api.documents.whole(req.base_url, message)
        document["progress_url"] = await self._api.links.progress(req.base_url, message)
        if message.outcome and req.principal.sees_private:
            document |= await self._api.documents.private_part(req.base_url, message)
        return self._api.shown(req, document)


def _of_owner(who: Principal, new: NewSubmission) -> NewSubmission:
    """Keep an owner's account from overtaking, ending or blocking the work of other owners."""
    for field, used in (
        ("priority", new.priority > 0),
        ("requires", new.requires),
        ("callback", new.callback),
    ):
        if used:
            raise Forbidden(f"An owner's account may not set {field}.", code="owner_forbidden")

    def own(key: str | None) -> str | None:
        return key and f"owner\n{who.owner!r}\n{key}"

    return replace(
        new,
        owner=who.as_owner(new.owner),
        idempotency_key=own(new.idempotency_key),
        supersede_key=own(new.supersede_key),
    )
