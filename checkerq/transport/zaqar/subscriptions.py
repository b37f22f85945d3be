"""Subscriptions that are sent a copy of each message, by webhook or mail. Only v2 has these."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import msgspec
from falcon.asgi import Response
from msgspec.structs import replace

from checkerq.config.settings import DAY
from checkerq.core.subscriptions import Style, Subscription
from checkerq.delivery import mail, retry_policy
from checkerq.delivery.guard import MAX_URL_LENGTH
from checkerq.delivery.notifications import DECLINED
from checkerq.errors import Conflict, Invalid, NotFound, quoted
from checkerq.model import QueueKey
from checkerq.transport.shared.query import Query
from checkerq.transport.shared.request import Request, queue_name_in
from checkerq.transport.shared.routes import Route
from checkerq.transport.zaqar.api import Api, age, embed, next_links, page_of, reply
from checkerq.transport.zaqar.sharing import Sharing
from checkerq.validation import Definition, Schema, fields, integer, or_null, text

_DEFAULT_TTL = 3600
_OPTIONS: dict[str, Definition] = {
    "post_headers": {"type": "object", "maxProperties": 32, "additionalProperties": text(4096, 0)},
    "post_data": {"type": "string"},
    "subject": text(256, 0),
    "from": text(320),
    "_retry_policy": retry_policy.SCHEMA,
}
_FIELDS = {
    "subscriber": or_null(text(MAX_URL_LENGTH)),
    "ttl": or_null(integer(60, 3650 * DAY)),
    "options": or_null(fields(_OPTIONS)),
}
_NEW = Schema(fields({**_FIELDS, "subscriber": text(MAX_URL_LENGTH)}, required=["subscriber"]))
_CHANGES = Schema(fields(_FIELDS))
_CONFIRMATION = Schema(fields({"confirmed": {"type": "boolean"}}, required=["confirmed"]))

_HEADER_NAME = re.compile(r"[A-Za-z0-9_-]{1,100}")
_OWN_HEADERS = re.compile(
    r"host|connection|content-length|expect|te|trailer|transfer-encoding|upgrade|webhook-.*", re.I
)


class Subscriptions:
    def __init__(self, api: Api, sharing: Sharing) -> None:
        self._api, self._sharing, self._subscriptions = api, sharing, api.core.subscriptions
        self._paging = Query(marker=text(64), limit=api.page_size(api.limits.max_queues_per_page))

    def routes(self) -> list[Route]:
        many = f"{self._api.prefix}/queues/{{queue_name}}/subscriptions"
        one, rel, change = f"{many}/{{subscription_id}}", "subscription", "subscription.update"
        return [
            Route("GET", many, self.page, "subscriptions.list", "subscriptions", self._paging),
            Route("POST", many, self.create, "subscription.create", "subscribe", body=_NEW),
            Route("GET", one, self.get, "subscription.get", rel),
            Route("PATCH", one, self.update, change, rel, body=_CHANGES),
            Route("DELETE", one, self.delete, "subscription.delete", rel),
            Route("PUT", f"{one}/confirm", self.confirm, change, "confirm", body=_CONFIRMATION),
        ]

    async def page(self, req: Request, resp: Response, queue_name: str) -> None:
        key, query = self._api.key(req, queue_name), self._paging.read(req)
        found = {s.id: s for s in await self._subscriptions.of_queue(key, Style.COPY)}
        ids = page_of(found, query)
        links = next_links(self._path(key), query, ids[-1] if ids else None)
        reply(
            req, resp, {"subscriptions": [self._render(req, found[i]) for i in ids], "links": links}
        )

    async def create(self, req: Request, resp: Response, queue_name: str) -> None:
        key, given = await self._api.creatable_key(req, queue_name), await self._read(req, _NEW)
        subscription = await self._at(key, given["endpoint"])
        if subscription is not None and subscription.confirmed:
            raise Conflict("That subscriber already has a confirmed subscription to this queue.")
        if subscription is None:
            await self._api.core.queues.put(key, None)
            options, ttl = given.get("options", b"{}"), given.get("ttl", _DEFAULT_TTL)
            subscription = await self._subscriptions.add(
                key, Style.COPY, given["endpoint"], req.base_url, options=options, ttl=ttl
            )
        elif subscription.state == DECLINED:
            await self._subscriptions.edit(subscription, lambda stored: replace(stored, state=b""))
        await self._take_effect(subscription, ask=True)
        resp.set_header("Location", f"{req.base_url}{self._path(key)}/{subscription.id}")
        reply(req, resp, {"subscription_id": subscription.id}, 201)

    async def get(
        self, req: Request, resp: Response, queue_name: str, subscription_id: str
    ) -> None:
        reply(req, resp, self._render(req, await self._find(req, queue_name, subscription_id)))

    async def update(
        self, req: Request, resp: Response, queue_name: str, subscription_id: str
    ) -> None:
        old = await self._find(req, queue_name, subscription_id)
        changes, now = await self._read(req, _CHANGES), self._api.core.clock()
        if not changes:
            raise Invalid("Give at least one of subscriber, ttl and options.")
        moved = changes.get("endpoint", old.endpoint) != old.endpoint
        if moved:
            if await self._at(old.key, changes["endpoint"]):
                raise Conflict("That subscriber already has a subscription to this queue.")
            changes |= {"confirmed": False, "state": b""}
        if "ttl" in changes:
            changes |= {"created_at": now, "expires_at": now + changes.pop("ttl")}
        if new := await self._subscriptions.edit(old, lambda stored: replace(stored, **changes)):
            await self._take_effect(new, ask=moved)
        resp.status = 204

    async def confirm(
        self, req: Request, resp: Response, queue_name: str, subscription_id: str
    ) -> None:
        # A subscriber that follows a signed link has no Client-ID.
        key = req.principal.key(queue_name_in(queue_name))
        agreed = (await self._api.json_body(req, _CONFIRMATION))["confirmed"]
        old = await self._subscriptions.get(key, subscription_id, Style.COPY)
        state = b"" if agreed else DECLINED
        await self._subscriptions.edit(
            old, lambda stored: replace(stored, confirmed=agreed, state=state)
        )
        await self._take_effect(old, ask=False)
        resp.status = 204

    async def delete(
        self, req: Request, resp: Response, queue_name: str, subscription_id: str
    ) -> None:
        with suppress(NotFound):
            await self._subscriptions.remove(await self._find(req, queue_name, subscription_id))
        resp.status = 204

    async def _read(self, req: Request, schema: Schema) -> dict[str, Any]:
        given = {k: v for k, v in (await self._api.json_body(req, schema)).items() if v is not None}
        terms = {"ttl": given["ttl"]} if "ttl" in given else {}
        if "options" in given:
            _check_options(given["options"])
            terms["options"] = msgspec.json.encode(given["options"])
        if (url := given.get("subscriber")) is None:
            return terms
        if url.startswith("trust+"):
            raise Invalid("trust+ subscribers are not supported. Use http, https or mailto.")
        if url.startswith(mail.SCHEME):
            mail.recipient(url)
            return terms | {"endpoint": url}
        return terms | {"endpoint": self._api.outbox.guard.check_url(url, "subscriber")}

    async def _take_effect(self, subscription: Subscription, *, ask: bool) -> None:
        if ask and self._api.config.zaqar.require_confirmation:
            await self._api.outbox.notifications.tell(
                subscription, await self._invitation(subscription)
            )
        await self._subscriptions.propagate()

    async def _invitation(self, subscription: Subscription) -> dict[str, Any]:
        key = subscription.key
        path = f"{self._path(key)}/{subscription.id}/confirm"
        signed = await self._sharing.sign(
            key.project, [path], ["PUT"], subscription.expires_at or 0
        )
        return {
            "Message_Type": "SubscriptionConfirmation",
            "Message": f"To be sent the messages of {key.name}, PUT SubscribeBody to "
            "WSGISubscribeURL with the URL- and X-Project-ID fields as headers.",
            "WSGISubscribeURL": subscription.base_url + path,
            "SubscribeBody": {"confirmed": True},
            "UnsubscribeBody": {"confirmed": False},
            "X-Project-ID": key.project,
            "URL-Signature": signed["signature"],
            "URL-Methods": "PUT",
            "URL-Paths": path,
            "URL-Expires": signed["expires"],
        }

    async def _find(self, req: Request, queue_name: str, subscription_id: str) -> Subscription:
        return await self._subscriptions.get(
            self._api.key(req, queue_name), subscription_id, Style.COPY
        )

    async def _at(self, key: QueueKey, endpoint: str) -> Subscription | None:
        found = await self._subscriptions.of_queue(key, Style.COPY)
        return next((s for s in found if s.endpoint == endpoint), None)

    def _path(self, key: QueueKey) -> str:
        return f"{self._api.queue_href(key)}/subscriptions"

    def _render(self, req: Request, subscription: Subscription) -> dict[str, Any]:
        return {
            "id": subscription.id,
            "source": subscription.key.name,
            "subscriber": subscription.endpoint,
            "ttl": round((subscription.expires_at or 0) - subscription.created_at),
            "age": age(subscription.created_at, self._api.core.clock()),
            "options": embed(req, subscription.options),
            "confirmed": subscription.confirmed,
        }


def _check_options(options: Mapping[str, Any]) -> None:
    for name, value in options.get("post_headers", {}).items():
        plain = value.isascii() and value.isprintable()
        if not (plain and _HEADER_NAME.fullmatch(name)) or _OWN_HEADERS.fullmatch(name):
            raise Invalid(f"options.post_headers cannot send the header {quoted(name)}.")
    if "from" in options:
        mail.check_address(options["from"], "options.from")
    if options.get("post_data", "").count("$zaqar_message$") > 4:
        raise Invalid("options.post_data may hold the message at most 4 times.")
