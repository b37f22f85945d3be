"""What the resources of one API version share: names, bodies, replies and links."""

import hashlib
import re
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any
from urllib.parse import quote, urlencode

import msgpack
import msgspec
from falcon.asgi import Response

from checkerq import documents, memory, threads
from checkerq.auth import access
from checkerq.config import Config
from checkerq.core import Core
from checkerq.core.names import MAX_QUEUE_NAME, path_segment
from checkerq.core.uploads import Spool
from checkerq.delivery import Outbox
from checkerq.errors import Invalid, quoted
from checkerq.model import BODY, CLAIM_BYTES, Encoding, Message, QueueKey
from checkerq.transport.shared.query import BOOLEAN, Query, default
from checkerq.transport.shared.request import Request, media_type, preferred, queue_name_in
from checkerq.validation import Definition, Schema, integer, text

V1, V2 = "/v1.1", "/v2"
MEDIA_TYPES = {Encoding.JSON: "application/json", Encoding.MSGPACK: "application/x-msgpack"}

DETAIL = Query(detailed=default(BOOLEAN, False))
_MSGPACK_TYPES = ("application/x-msgpack", "application/msgpack", "application/vnd.msgpack")
_ENCODERS = {Encoding.JSON: msgspec.json.encode, Encoding.MSGPACK: msgspec.msgpack.encode}
_UUID = re.compile(r"[0-9a-fA-F]{8}(-?)([0-9a-fA-F]{4}\1){3}[0-9a-fA-F]{12}")
_SPEC_NAME = re.compile(r"[A-Za-z0-9_-]+")


class Api:
    def __init__(self, prefix: str, core: Core, outbox: Outbox, config: Config) -> None:
        self.outbox, self.v2 = outbox, prefix == V2
        self.prefix, self.core, self.config, self.limits = prefix, core, config, config.limits

    def key(self, req: Request, queue_name: str) -> QueueKey:
        client_id(req)
        return req.principal.key(queue_name_in(queue_name))

    async def creatable_key(self, req: Request, queue_name: str) -> QueueKey:
        """A queue that another protocol made can be used here, whatever its name."""
        key, longest = self.key(req, queue_name), self.limits.max_queue_name_length
        try:
            spec_name(key.name, "queue_name", longest, dots=self.v2)
        except Invalid:
            if await self.core.queues.get(key) is None:
                raise
        return key

    async def body(
        self, req: Request, schema: Schema, limit: int | None = None
    ) -> tuple[bytes, Any]:
        """The checked body, as bytes and as a value. An empty one is (b"", {})."""
        data, value = await req.document(
            body_encoding(req), limit or self.limits.max_metadata_bytes, self.limits.max_nesting
        )
        schema.check(value)
        return data, value

    async def json_body(self, req: Request, schema: Schema) -> Any:
        """The checked body. A MessagePack body is converted, so that it holds only JSON values."""
        data, _ = await self.body(req, schema)
        return msgspec.json.decode(as_json(req, data) or b"{}")

    def page_size(self, most: int) -> Definition:
        return default(integer(1, most), min(self.limits.default_page_size, most))

    def name_paging(self) -> Query:
        limit = self.page_size(self.limits.max_queues_per_page)
        return Query(marker=text(MAX_QUEUE_NAME), limit=limit, **DETAIL.parameters)

    def queue_href(self, key: QueueKey) -> str:
        return f"{self.prefix}/queues/{path_segment(key.name)}"

    async def render(
        self, req: Request, messages: list[Message], known_claim: str | None = None
    ) -> list[dict[str, Any]]:
        """Clients refuse keys that they do not know, and read the claim id from the href's end.

        `known_claim` is the id of a claim that the caller has just made or named.
        """
        messages = await self.core.messages.load(messages, BODY)
        wanted, summed = _wanted(req.raw.get(b"accept")), self.v2 and self.config.zaqar.checksums
        parsed = sum(len(m.body) for m in messages if summed or m.encoding is not wanted)
        return await threads.compute(parsed, self._render, req, messages, known_claim)

    def _render(
        self, req: Request, messages: list[Message], known_claim: str | None
    ) -> list[dict[str, Any]]:
        now, rendered = self.core.clock(), []
        for message in messages:
            document = {
                "id": message.id,
                "href": f"{self.queue_href(message.queue)}/messages/{message.id}",
                "ttl": round(message.expires_at - message.created_at),
                "age": age(message.created_at, now),
                "body": embed(req, message.body, message.encoding),
            }
            if self.v2:
                document["claim_count"] = message.handouts
            if self.v2 and self.config.zaqar.checksums:
                document["checksum"] = _checksum(message)
            claim = message.live_claim
            if claim and (claim.id == known_claim or access.sees_token(req.principal, claim)):
                document["href"] = f"{document['href']}?claim_id={claim.id}"
                document["claim_id"] = claim.id
            rendered.append(document)
        return rendered

    async def reply_with(self, req: Request, resp: Response, messages: list[Message]) -> None:
        """Reply with all of these, however large. Many megabytes are rendered one at a time."""
        if sum(message.size for message in messages) <= CLAIM_BYTES:
            reply(req, resp, {"messages": await self.render(req, messages)})
            return
        encoding, count, spool = _wanted(req.raw.get(b"accept")), 0, Spool()
        as_json = encoding is Encoding.JSON

        async def items() -> AsyncIterator[bytes]:
            nonlocal count
            for message in messages:
                for document in await self.render(req, [message]):
                    yield b"," if count and as_json else b""
                    yield _ENCODERS[encoding](document)
                    count += 1
                memory.release()
            yield b"]}" if as_json else b""

        try:
            rendered = await spool.add("", items())
        except BaseException:
            spool.close()
            raise
        packer = msgpack.Packer()
        head = packer.pack_map_header(1) + packer.pack("messages") + packer.pack_array_header(count)
        head = b'{"messages":[' if as_json else head
        resp.content_type, resp.content_length = MEDIA_TYPES[encoding], len(head) + rendered.size
        if req.method == "HEAD":
            spool.close()
        else:
            resp.stream = spool.stream(rendered, head)


def reply(req: Request, resp: Response, document: object, status: int = 200) -> None:
    encoding = _wanted(req.raw.get(b"accept"))
    resp.status = status
    resp.content_type = MEDIA_TYPES[encoding]
    resp.data = _ENCODERS[encoding](document)


def embed(req: Request, stored: bytes, encoding: Encoding = Encoding.JSON) -> msgspec.Raw:
    """Stored bytes, ready to go into a reply unparsed."""
    return msgspec.Raw(documents.convert(stored, encoding, _wanted(req.raw.get(b"accept"))))


def next_links(path: str, query: Mapping[str, Any], marker: str | None) -> list[dict[str, str]]:
    """An empty page has no link: clients follow links until there is none."""
    if marker is None:
        return []
    values = {**query, "marker": marker}
    words = {name: str(v).lower() if isinstance(v, bool) else v for name, v in values.items()}
    return [{"rel": "next", "href": f"{path}?{urlencode(words, quote_via=quote)}"}]


def spec_name(name: str, what: str, longest: int = 64, *, dots: bool = False) -> str:
    if len(name) > longest or not _SPEC_NAME.fullmatch(name.replace(".", "-") if dots else name):
        marks = "dots, underscores" if dots else "underscores"
        raise Invalid(
            f"{what} must be 1 to {longest} ASCII letters, digits, {marks} and hyphens, "
            f"not {quoted(name)}."
        )
    return name


def page_of(
    kind: str, path: str, query: Mapping[str, Any], every: Iterable[str], show: Callable[[str], Any]
) -> dict[str, Any]:
    """One page of a listing that is sorted by name, with a link to the next page."""
    names = sorted(name for name in every if name > query.get("marker", ""))[: query["limit"]]
    links = next_links(path, query, names[-1] if names else None)
    return {kind: [show(name) for name in names], "links": links}


def age(since: float, now: float) -> int:
    return max(0, int(now - since))


def client_id(req: Request) -> str:
    return _client_id(req.raw.get(b"client-id"))


@lru_cache(maxsize=4096)
def _client_id(header: bytes | None) -> str:
    if header is None:
        raise Invalid(
            "The Client-ID header is required, and must be a UUID.", code="missing_header"
        )
    return uuid_digits(header.decode("latin-1"), "Client-ID")


def uuid_digits(text: str, name: str) -> str:
    if not _UUID.fullmatch(text):
        raise Invalid(f"{name} must be a UUID, with or without dashes, not {quoted(text)}.")
    return text.replace("-", "").lower()


def as_json(req: Request, body: bytes) -> bytes:
    return body and documents.convert(body, body_encoding(req), Encoding.JSON)


def body_encoding(req: Request) -> Encoding:
    return Encoding.MSGPACK if media_type(req.content_type) in _MSGPACK_TYPES else Encoding.JSON


@lru_cache(maxsize=64)
def _wanted(accept: bytes | None) -> Encoding:
    """Choose JSON unless MessagePack is preferred. Clients would take a 406 for success."""
    best = preferred(accept, (MEDIA_TYPES[Encoding.JSON], *_MSGPACK_TYPES))
    return Encoding.MSGPACK if best in _MSGPACK_TYPES else Encoding.JSON


def _checksum(message: Message) -> str:
    """The MD5 of the body as Python's json module writes it, which is how clients check it."""
    body = documents.as_python_writes(
        documents.convert(message.body, message.encoding, Encoding.JSON)
    )
    return f"MD5:{hashlib.md5(body, usedforsecurity=False).hexdigest()}"
