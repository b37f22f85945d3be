"""What a checker does: lease, and then update with a result, an extension or a hand-back."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import msgspec
from falcon.asgi import Response

from checkerq import threads
from checkerq.core.names import check_pattern
from checkerq.documents import outline, raw_field
from checkerq.errors import Error, Invalid
from checkerq.grading import requirements
from checkerq.grading.leases import HeldLease, LeaseRequest, Private
from checkerq.grading.links import submission_url
from checkerq.grading.submissions import Document
from checkerq.model import Message, QueueKey, Status
from checkerq.transport.checker import paths
from checkerq.transport.checker.api import ENCODED_FILES, Api
from checkerq.transport.shared.forms import Form, result_form
from checkerq.transport.shared.jsonapi import reply
from checkerq.transport.shared.request import Request, path_text
from checkerq.transport.shared.routes import Route
from checkerq.validation import Schema, fields, integer, list_of, number, or_null, text

_RESULTS = {"SUCCESS": Status.SUCCEEDED, "ERROR": Status.FAILED}
_MAX_INLINED_BYTES = 4 << 20
_TIME = or_null({"type": "number"})


class Leases:
    def __init__(self, api: Api) -> None:
        self._api, self._leases = api, api.grading.leases
        self._settings = settings = api.config.grading
        seconds = or_null(number(1, settings.max_lease_seconds))
        self._lease = Schema(
            fields(
                {
                    "seconds": seconds,
                    "count": or_null(integer(1, settings.max_lease_count)),
                    "wait": or_null(number(0, api.config.limits.max_wait)),
                    "heartbeat": or_null(number(1, 300)),
                    "acknowledge": or_null({"type": "boolean"}),
                    "checker": or_null(text(128)),
                    "capabilities": or_null(requirements.SCHEMA),
                }
            )
        )
        # Unknown fields are allowed, because PUT sends back the read-only fields too.
        self._update = Schema(
            fields(
                {
                    "state": {"enum": [*_RESULTS, "PENDING", "LEASED", None]},
                    "result": {},
                    "result_files": ENCODED_FILES,
                    "private": {},
                    "private_files": or_null(list_of(text(255), 5000, fewest=0)),
                    "lease": or_null(text(128)),
                    "seconds": seconds,
                    "expires": _TIME,
                    "expiration": _TIME,
                    "error": or_null({"type": "string"}),
                    "note": or_null({"type": "string"}),
                }
            )
        )

    def routes(self) -> list[Route]:
        lease, one = f"{paths.QUEUE}/lease", paths.SUBMISSION
        return [
            Route("POST", lease, self.lease, "lease.create", "lease", self._api.wait, self._lease),
            *(
                Route(
                    method, one, self.update, "lease.update", "submission-update", body=self._update
                )
                for method in ("PATCH", "PUT")
            ),
        ]

    async def lease(self, req: Request, resp: Response, queue_name: str) -> None:
        name, who = path_text(queue_name, "The queue name"), req.principal
        key = (
            QueueKey(who.project, check_pattern(name))
            if "*" in name
            else self._api.key(req, queue_name)
        )
        given = await self._api.checked(req, self._lease)
        if given.get("heartbeat") and given.get("seconds"):
            raise Invalid(
                "Give seconds or heartbeat, not both: a heartbeat sets the lease's length."
            )
        request = LeaseRequest(
            account=req.principal.account,
            checker=given.get("checker") or "",
            count=int(given.get("count") or 1),
            seconds=given.get("seconds"),
            heartbeat=given.get("heartbeat"),
            acknowledge=bool(given.get("acknowledge")),
            reaches=who.reaches,
            confined_to=who.queues,
            capabilities=given.get("capabilities") or {},
        )
        with req.waiting(self._api.wait.read(req)["wait"] or given.get("wait") or 0) as wait:
            leased = await self._leases.lease(key, request, wait)
        if not leased:
            resp.status = 204
            return
        documents = await self._render(req, leased)
        resp.set_header("Location", submission_url(req.base_url, leased[0].id))
        reply(req, resp, {"submissions": documents}, 201)

    async def _render(self, req: Request, leased: Sequence[Message]) -> list[dict[str, Any]]:
        """The store's limit on a lease's size does not count a file that is put into a payload."""
        documents, inlined = [], 0
        for message in leased:
            if inlined >= _MAX_INLINED_BYTES:
                with suppress(Error):
                    await self._leases.hand_back(HeldLease.of(message, req.principal.account), None)
                continue
            document = await self._api.documents.whole(req.base_url, message)
            documents.append(document | {"lease": message.claim and message.claim.id})
            if "files" in document and isinstance(document["payload"], dict):
                inlined += len(document["payload"]["student"])
        return documents

    async def update(self, req: Request, resp: Response, submission_id: str) -> None:
        limits = self._api.grading.policies.file_limits
        with result_form(limits, self._settings.max_result_bytes) as form:
            await self._apply(req, form, submission_id)
        resp.status = 204

    async def _apply(self, req: Request, form: Form, submission_id: str) -> None:
        names = (*self._update.names, "submission", "finished")
        data, given = await self._api.body_with_files(req, form, names)
        if isinstance(given, dict) and _is_object(given.get("submission")):
            # The draft's parameter table wraps the fields; its examples do not.
            data = raw_field(data, "submission")
            given = await threads.compute(len(data), outline, data, names)
        if isinstance(given, dict) and "finished" in given:
            # The client sent a finished submission back whole.
            given = {k: v for k, v in given.items() if k not in ("result_files", "private_files")}
        self._update.check(given)
        # Only the result's bytes are kept while storage works. Its objects are many times larger.
        state, has_result = given.get("state"), given.pop("result", None) is not None
        has_private = given.pop("private", None) is not None
        key = await self._api.locate(req, submission_id)
        held = HeldLease(key, submission_id, req.principal.account, given.get("lease"))
        if (state in _RESULTS) != has_result:
            raise Invalid("A result needs both fields: result, and a state of SUCCESS or ERROR.")
        await form.add_encoded(given.get("result_files") or {}, "result_files")
        if form.files and state not in _RESULTS:
            raise Invalid("Files can be attached only to a result.")
        if has_private and state not in _RESULTS:
            raise Invalid("private can be sent only with a result.")
        if state in _RESULTS:
            document, files = Document(raw_field(data, "result")), list(form.files.values())
            hidden = Document(raw_field(data, "private")) if has_private else None
            private = Private(hidden, frozenset(given.get("private_files") or ()))
            await self._leases.report(held, _RESULTS[state], document, files, private)
        elif state == "PENDING":
            await self._leases.hand_back(held, given.get("error"), given.get("note") or "")
        else:
            await self._leases.extend(held, self._lease_end(given))

    def _lease_end(self, given: Mapping[str, Any]) -> float:
        now, longest = self._api.core.clock(), self._settings.max_lease_seconds
        if given.get("seconds") is not None:
            return float(now + given["seconds"])
        # A PUT echoes the old "expires" beside a new "expiration".
        for name in ("expiration", "expires"):
            if given.get(name) is not None:
                if not now < given[name] <= now + longest:
                    raise Invalid(
                        f"{name} must be a Unix time in the future, at most {longest} seconds "
                        f"from now ({int(now)})."
                    )
                return float(given[name])
        raise Invalid(
            "Nothing to update. Send state and result, or expires or seconds to extend the "
            "lease, or the state PENDING to hand it back."
        )


def _is_object(value: object) -> bool:
    return isinstance(value, dict) or (isinstance(value, msgspec.Raw) and bytes(value)[:1] == b"{")
