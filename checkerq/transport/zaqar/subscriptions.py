"""Subscriptions that are sent a copy of each message, by webhook or mail. Only v2 has these."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import msgspec
from falcon.asgi import Response
from msgspec.structs import replace

from checkerq.clock import LATEST
from checkerq.core.subscriptions import Grant, Style, Subscription
from checkerq.delivery import mail, retry_policy
from checkerq.delivery.guard import MAX_URL_LENGTH
from checkerq.delivery.notifications import DECLINED
from checkerq.delivery.trusts import TRUST_PREFIX
from checkerq.errors import Conflict, Forbidden, Invalid, NotFound, quoted
from checkerq.model import QueueKey
from checkerq.storage import NO_METADATA
from checkerq.transport.shared.query import Query
from checkerq.transport.shared.request import Request, queue_name_in
from checkerq.transport.shared.routes import Route
from checkerq.transport.zaqar.api import Api, age, embed, page_of, reply
from checkerq.transport.zaqar.sharing import Sharing
from checkerq.validation import Definition, Schema, fields, integer, named, or_null, text

_DEFAULT_TTL = 3600
_OPTIONS: dict[str, Definition] = {
    "post_headers": {"type": "object", "maxProperties": 32, "additionalProperties": text(4096, 0)},
    "post_data": {"type": "string"},
    "trust_id": text(64),
    "subject": text(256, 0),
    "from": text(320),
    "_retry_policy": retry_policy.SCHEMA,
}
_FIELDS = {
    "subscriber": or_null(text(MAX_URL_LENGTH)),
    # Heat asks for about 7,000 years, to mean "for ever".
    "ttl": or_null(integer(60, LATEST)),
    "options": or_null(named("SubscriptionOptions", fields(_OPTIONS))),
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
        path = self._path(key)
        page = page_of("subscriptions", path, query, found, lambda i: self._render(req, found[i]))
        reply(req, resp, page)

    async def create(self, req: Request, resp: Response, queue_name: str) -> None:
        key, given = await self._api.creatable_key(req, queue_name), await self._read(req, _NEW)
        found = await self._subscriptions.to_endpoint(key, given["endpoint"], Style.COPY)
        subscription = found[0] if found else None
        if subscription is not None and subscription.confirmed:
            raise Conflict("That subscriber already has a confirmed subscription to this queue.")
        if subscription is None:
            subscription = await self._add(req, key, **given)
        elif subscription.state == DECLINED:
            await self._subscriptions.edit(subscription, lambda stored: replace(stored, state=b""))
        await self._request_confirmation(subscription)
        await self._subscriptions.propagate()
        resp.set_header("Location", f"{req.base_url}{self._path(key)}/{subscription.id}")
        reply(req, resp, {"subscription_id": subscription.id}, 201)

    async def get(self, req: Request, resp: Response, **path: str) -> None:
        reply(req, resp, self._render(req, await self._find(req, **path)))

    async def update(self, req: Request, resp: Response, **path: str) -> None:
        old = await self._find(req, **path)
        changes, now = await self._read(req, _CHANGES), self._api.core.clock()
        if not changes:
            raise Invalid("Give at least one of subscriber, ttl and options.")
        moved = changes.get("endpoint", old.endpoint) != old.endpoint
        if moved:
            if await self._subscriptions.to_endpoint(old.key, changes["endpoint"], Style.COPY):
                raise Conflict("That subscriber already has a subscription to this queue.")
            changes |= {"confirmed": False, "state": b"", "account": req.principal.account}
        if "ttl" in changes:
            changes |= {"created_at": now, "expires_at": now + changes.pop("ttl")}
        wanted = replace(old, **changes)
        if old.grant or wanted.endpoint.startswith(TRUST_PREFIX):
            # Whoever changes the subscription must give the trust. Otherwise they could have
            # another user's tokens sent to an address of their own.
            ttl = (wanted.expires_at or LATEST) - now
            changes["grant"] = await self._trust(req, wanted.endpoint, wanted.options, ttl)

        def edit(stored: Subscription) -> Subscription:
            if stored.grant != old.grant:
                raise Conflict("The subscription was changed meanwhile. Send the change again.")
            return replace(stored, **changes)

        with self._api.outbox.trusts.deleted_if_refused(changes.get("grant")):
            new = await self._subscriptions.edit(old, edit)
        if new:
            if moved:
                await self._request_confirmation(new)
            await self._subscriptions.propagate()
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
        await self._subscriptions.propagate()
        resp.status = 204

    async def delete(self, req: Request, resp: Response, **path: str) -> None:
        with suppress(NotFound):
            await self._subscriptions.remove(await self._find(req, **path))
        resp.status = 204

    async def _read(self, req: Request, schema: Schema) -> dict[str, Any]:
        given = {k: v for k, v in (await self._api.json_body(req, schema)).items() if v is not None}
        terms = {"ttl": given["ttl"]} if "ttl" in given else {}
        if "options" in given:
            _check_options(given["options"])
            terms["options"] = msgspec.json.encode(given["options"])
        if (url := given.get("subscriber")) is None:
            return terms
        if url.startswith(mail.SCHEME):
            mail.recipient(url)
            return terms | {"endpoint": url}
        prefix = TRUST_PREFIX if url.startswith(TRUST_PREFIX) else ""
        url = self._api.outbox.guard.check_url(url.removeprefix(prefix), "subscriber")
        return terms | {"endpoint": prefix + url}

    async def _add(
        self,
        req: Request,
        key: QueueKey,
        endpoint: str,
        options: bytes = b"{}",
        ttl: float = _DEFAULT_TTL,
    ) -> Subscription:
        grant = await self._trust(req, endpoint, options, ttl)
        with self._api.outbox.trusts.deleted_if_refused(grant):
            await self._api.core.queues.edit(key, lambda metadata: metadata or NO_METADATA)
            return await self._subscriptions.add(
                key,
                Style.COPY,
                endpoint,
                req.base_url,
                account=req.principal.account,
                options=options,
                ttl=ttl,
                grant=grant,
            )

    async def _trust(self, req: Request, endpoint: str, options: bytes, ttl: float) -> Grant | None:
        if not endpoint.startswith(TRUST_PREFIX):
            return None
        if "keystone" not in self._api.config.auth:
            raise Invalid("trust+ subscribers are not supported on a server without Keystone.")
        if (token := req.keystone_token) is None:
            raise Forbidden("A trust+ subscriber must be set by a caller with a Keystone token.")
        trusts, project = self._api.outbox.trusts, req.principal.project
        if trust_id := msgspec.json.decode(options).get("trust_id"):
            return await trusts.adopt(trust_id, token, project)
        return await trusts.create(token, project, ttl)

    async def _request_confirmation(self, subscription: Subscription) -> None:
        if not self._api.config.zaqar.require_confirmation:
            return
        key, expires = subscription.key, min(subscription.expires_at or 0, LATEST)
        path = f"{self._path(key)}/{subscription.id}/confirm"
        signed = await self._sharing.sign(key.project, [path], ["PUT"], expires)
        document = {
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
        await self._api.outbox.notifications.send_to(subscription, document)

    async def _find(self, req: Request, queue_name: str, subscription_id: str) -> Subscription:
        key = self._api.key(req, queue_name)
        return await self._subscriptions.get(key, subscription_id, Style.COPY)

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
