"""Posting, listing, fetching, deleting and popping messages."""

import math
from functools import partial

import msgspec
from falcon.asgi import Response
from msgspec.structs import replace

from checkerq.auth import access
from checkerq.core import ids
from checkerq.errors import Invalid, NotFound
from checkerq.model import BODY, CLAIM_BYTES, Encoding, Listing, Message, QueueKey, Status
from checkerq.storage import first_slice
from checkerq.transport.shared.query import BOOLEAN, Query, default
from checkerq.transport.shared.request import Request
from checkerq.transport.shared.routes import Route
from checkerq.transport.zaqar.api import (
    Api,
    body_encoding,
    client_id,
    next_links,
    reply,
    uuid_digits,
)
from checkerq.transport.zaqar.markers import Markers
from checkerq.validation import Schema, fields, integer, list_of, named, or_null

_TEXT = {"type": "string"}
_OPTIONAL = (("include_claimed", Status.CLAIMED), ("include_delayed", Status.DELAYED))


class _Entry(msgspec.Struct):
    body: msgspec.Raw


class _Batch(msgspec.Struct):
    """Finds each body's own bytes, so that it comes back exactly as it was sent."""

    messages: list[_Entry]


_SPLIT = {
    Encoding.JSON: msgspec.json.Decoder(_Batch).decode,
    Encoding.MSGPACK: msgspec.msgpack.Decoder(_Batch).decode,
}


class Messages:
    def __init__(self, api: Api) -> None:
        self._api, self._messages = api, api.core.messages
        self._markers = Markers(api.core.messages)
        limits = api.limits
        ttl = or_null(integer(limits.min_message_ttl, limits.max_message_ttl))
        delay = {"delay": or_null(integer(0, limits.max_message_delay))} if api.v2 else {}
        entry = fields({"body": {}, "ttl": ttl, **delay}, required=["body"])
        entry = named("NewMessage" if api.v2 else "V1NewMessage", entry)
        batch = list_of(entry, limits.max_messages_per_post)
        self._batch = Schema(fields({"messages": batch}, required=["messages"]))
        self._paging = Query(
            marker=_TEXT,
            limit=api.page_size(limits.max_messages_per_page),
            echo=default(BOOLEAN, False),
            include_claimed=default(BOOLEAN, False),
            **({"include_delayed": default(BOOLEAN, False)} if api.v2 else {}),
        )
        self._by_ids = Query(ids=list_of(_TEXT, limits.max_messages_per_post))
        self._bulk = Query(
            ids=list_of(_TEXT, limits.max_messages_per_page),
            pop=integer(1, limits.max_messages_per_claim),
            **({"claim_ids": list_of(_TEXT, limits.max_messages_per_page)} if api.v2 else {}),
        )
        self._holder = Query(claim_id=_TEXT)

    def routes(self) -> list[Route]:
        many = f"{self._api.prefix}/queues/{{queue_name}}/messages"
        one = f"{many}/{{message_id}}"
        by_ids = {"messages-by-ids": self._by_ids}
        return [
            Route("POST", many, self.post, "messages.post", "post-messages", body=self._batch),
            Route("GET", many, self.page, "messages.list", "messages", self._paging, also=by_ids),
            Route(
                "DELETE", many, self.delete_many, "messages.delete", "messages-delete", self._bulk
            ),
            Route("GET", one, self.get, "message.get", "message"),
            Route("DELETE", one, self.delete, "message.delete", "message-delete", self._holder),
        ]

    async def post(self, req: Request, resp: Response, queue_name: str) -> None:
        api = self._api
        key = await api.creatable_key(req, queue_name)
        settings = await api.core.queues.settings(key)
        most = min(settings.get("_max_messages_post_size") or math.inf, api.limits.max_post_bytes)
        data, batch = await api.body(req, self._batch, int(most))
        ttl = settings.get("_default_message_ttl") or api.limits.default_message_ttl
        delay = settings.get("_default_message_delay") or 0
        encoding, client, now = body_encoding(req), client_id(req), api.core.clock()
        try:
            entries = _SPLIT[encoding](data).messages
        except msgspec.ValidationError as error:
            raise Invalid(f"The body has a repeated or non-text field name: {error}.") from None
        drafts = [
            Message(
                id=ids.message_id(key, now),
                queue=key,
                body=bytes(entry.body),
                encoding=encoding,
                created_at=now,
                expires_at=now + (given.get("ttl") or ttl),
                visible_at=now
                + (given["delay"] if api.v2 and given.get("delay") is not None else delay),
                client_id=client,
            )
            for entry, given in zip(entries, batch["messages"], strict=True)
        ]
        del batch  # Its objects may be many times larger than the bytes that were reserved.
        posted = [message.id for message in await api.outbox.notifications.post(key, drafts)]
        path = f"{api.queue_href(key)}/messages"
        hrefs = [f"{path}/{message_id}" for message_id in posted]
        links = [{"rel": "rel/message", "href": href} for href in hrefs]
        resp.set_header("Location", f"{req.base_url}{path}?ids={','.join(posted)}")
        reply(req, resp, {"resources": hrefs, "links": links}, 201)

    async def page(self, req: Request, resp: Response, queue_name: str) -> None:
        key = self._api.key(req, queue_name)
        if wanted := self._by_ids.read(req).get("ids"):
            await self._api.reply_with(req, resp, await self._find(key, wanted))
            return
        query = self._paging.read(req)
        listing = Listing(
            statuses=(Status.READY, *(status for flag, status in _OPTIONAL if query.get(flag))),
            limit=query["limit"],
            not_from=None if query["echo"] else client_id(req),
        )
        after = await self._markers.sequence_of(key, query.get("marker"), listing.statuses)
        listing = replace(listing, after=after)
        # A page of large messages is shorter. Its link leads to the rest.
        page = first_slice(await self._messages.page(key, listing), lambda m: m.size, CLAIM_BYTES)
        marker = self._markers.after(page[-1]) if page else None
        links = next_links(f"{self._api.queue_href(key)}/messages", query, marker)
        reply(req, resp, {"messages": await self._api.render(req, page), "links": links})

    async def get(self, req: Request, resp: Response, queue_name: str, message_id: str) -> None:
        (found,) = await self._find(self._api.key(req, queue_name), [message_id])
        loaded = await self._messages.load_one(found, BODY)
        reply(req, resp, (await self._api.render(req, [loaded]))[0])

    async def delete(self, req: Request, resp: Response, queue_name: str, message_id: str) -> None:
        key = self._api.key(req, queue_name)
        claim_id = self._holder.read(req).get("claim_id")
        claim_id = claim_id and uuid_digits(claim_id, "claim_id")
        permit = partial(access.require_to_end, req.principal)
        await self._messages.delete(key, message_id, claim_id, permit)
        resp.status = 204

    async def delete_many(self, req: Request, resp: Response, queue_name: str) -> None:
        key, query = self._api.key(req, queue_name), self._bulk.read(req)
        if ("ids" in query) == ("pop" in query):
            raise Invalid("Give either ids or pop, and not both.")
        if "ids" in query:
            await self._messages.delete_all(key, query["ids"], query.get("claim_ids"))
            resp.status = 204
        else:
            popped = await self._api.core.claims.pop(key, query["pop"])
            unclaimed = [replace(message, claim=None) for message in popped]
            reply(req, resp, {"messages": await self._api.render(req, unclaimed)})

    async def _find(self, key: QueueKey, message_ids: list[str]) -> list[Message]:
        if found := await self._messages.get_open(key, message_ids):
            return found
        raise NotFound("The queue holds no such message.")
