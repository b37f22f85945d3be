"""The names and replies of the operations of Zaqar's API."""

from collections.abc import Mapping

from checkerq.transport.shared.description import (
    ANY,
    BOOLEAN,
    INTEGER,
    LARGE_INTEGER,
    NUMBER,
    SECONDS,
    TEXT,
    Description,
    Operation,
    Operations,
    Reply,
    array,
    described,
    done,
    mapping,
    ok,
    record,
    word,
)
from checkerq.transport.shared.home import home_operation
from checkerq.transport.zaqar.api import MEDIA_TYPES
from checkerq.validation import NAME, Definition, named, or_null

_QUEUE = "/queues/{queue_name}"
_MEDIA_TYPES = tuple(MEDIA_TYPES.values())


def describe(*, v2: bool) -> Description:
    operations = {
        "GET /": home_operation("get_home"),
        **_queues(),
        **_messages(v2),
        **_claims(),
        **_pools(v2),
        **_flavors(v2),
        **_health(),
        **(_only_in_v2() | _subscriptions() | _topics() if v2 else {}),
    }
    version, prefix = ("v2", "v2_") if v2 else ("v1.1", "v1_")
    about = f"OpenStack Zaqar's API, {version}. A request's body may also be MessagePack."
    return Description(
        f"zaqar_{version.replace('.', '_')}", about, operations, _MEDIA_TYPES, prefix
    )


def describe_versions() -> Description:
    media = record("ApiMediaType", "A media type that an API speaks.", {"base": TEXT})
    status = word(["SUPPORTED", "CURRENT"])
    version = record(
        "ApiVersion",
        "A version of Zaqar's API.",
        {"id": TEXT, "status": status, "media-types": array(media), "links": _links()},
    )
    versions = record(
        "ApiVersions", "The APIs of this server.", {"versions": array(version), "links": _links()}
    )
    listing = Operation("list_versions", "List the APIs", {300: Reply("The APIs.", versions)})
    return Description("server", "", {"GET /": listing}, _MEDIA_TYPES)


def _links() -> Definition:
    return array(record("Link", "A link to another resource.", {"rel": TEXT, "href": TEXT}))


def _page(kind: str, row: Definition, sometimes: Mapping[str, Definition] = {}) -> Definition:
    about = f"A page of {kind}. Every page that is not empty has a link to the next."
    return record(f"{row[NAME]}Page", about, {kind: array(row), "links": _links()}, sometimes)


def _metadata() -> Definition:
    return named("Metadata", described(mapping(ANY), "A queue's metadata."))


def _volume() -> dict[str, Definition]:
    return dict.fromkeys(("free", "claimed", "total"), INTEGER)


def _message() -> Definition:
    return record(
        "Message",
        "A message. Only v2 gives claim_count and checksum.",
        {"id": TEXT, "href": TEXT, "ttl": SECONDS, "age": SECONDS, "body": ANY},
        {"claim_id": TEXT, "claim_count": INTEGER, "checksum": TEXT},
    )


def _message_list() -> Definition:
    return record("MessageList", "Messages.", {"messages": array(_message())})


def _queues() -> Operations:
    row = record("ZaqarQueue", "A queue.", {"name": TEXT, "href": TEXT}, {"metadata": _metadata()})
    created = described(TEXT, "An ISO 8601 time.")
    brief = record(
        "MessageAge", "When a message came.", {"href": TEXT, "age": SECONDS, "created": created}
    )
    counts = record(
        "MessageStats", "A queue's messages.", _volume(), {"oldest": brief, "newest": brief}
    )
    stats = record("QueueStats", "How many messages a queue holds.", {"messages": counts})
    return {
        "GET /queues": Operation(
            "list_queues", "List queues", ok(_page("queues", row, {"count": INTEGER}))
        ),
        f"GET {_QUEUE}": Operation("get_queue", "Read a queue's metadata", ok(_metadata())),
        f"PUT {_QUEUE}": Operation(
            "put_queue",
            "Create a queue",
            {
                201: Reply("It was created.", location="The queue."),
                204: Reply("It was there already.", location="The queue."),
            },
            body="NewMetadata",
        ),
        f"DELETE {_QUEUE}": Operation("delete_queue", "Delete a queue", done()),
        f"GET {_QUEUE}/stats": Operation("get_stats", "Count a queue's messages", ok(stats)),
    }


def _messages(v2: bool) -> Operations:
    posted = record(
        "PostedMessages", "The new messages' paths.", {"resources": array(TEXT), "links": _links()}
    )
    page = record(
        "MessagePage",
        "A page of messages. It has no links if they were asked for by their ids.",
        {"messages": array(_message())},
        {"links": _links()},
    )
    many, one = f"{_QUEUE}/messages", f"{_QUEUE}/messages/{{message_id}}"
    return {
        f"POST {many}": Operation(
            "post_messages",
            "Post messages",
            {201: Reply("They are stored.", posted, location="The new messages.")},
            body="NewMessages" if v2 else "V1NewMessages",
        ),
        f"GET {many}": Operation(
            "list_messages",
            "List messages, or read some by their ids",
            ok(page),
            notes={"echo": "Whether to list those that were posted with this Client-ID."},
        ),
        f"DELETE {many}": Operation(
            "delete_messages",
            "Delete messages by their ids, or pop some",
            {200: Reply("These were popped.", _message_list()), **done()},
        ),
        f"GET {one}": Operation("get_message", "Read a message", ok(_message())),
        f"DELETE {one}": Operation("delete_message", "Delete a message", done()),
    }


def _claims() -> Operations:
    claim = record(
        "Claim",
        "A claim, and the messages that it still holds.",
        {"href": TEXT, "age": SECONDS, "ttl": SECONDS, "messages": array(_message())},
    )
    made = Reply("These were claimed.", _message_list(), location="The claim.")
    one = f"{_QUEUE}/claims/{{claim_id}}"
    return {
        f"POST {_QUEUE}/claims": Operation(
            "claim_messages",
            "Claim messages",
            {201: made, 204: Reply("No message is free.")},
            body="ClaimTerms",
            notes={"wait": "Wait up to this many seconds for a message."},
        ),
        f"GET {one}": Operation("get_claim", "Read a claim", ok(claim)),
        f"PATCH {one}": Operation("renew_claim", "Renew a claim", done(), "ClaimTerms"),
        f"DELETE {one}": Operation("release_claim", "Release a claim", done()),
    }


def _pools(v2: bool) -> Operations:
    capabilities = record(
        "PoolCapabilities", "What a pool promises.", {"durable": BOOLEAN, "atomic_batches": BOOLEAN}
    )
    pool = record(
        "Pool",
        "A pool. Its secrets are masked.",
        {"name": TEXT, "href": TEXT, "uri": TEXT, "weight": LARGE_INTEGER, "flavor": or_null(TEXT)},
        {
            "options": named("PoolOptions", mapping(ANY)),
            "capabilities": capabilities,
            "warnings": array(TEXT),
        },
    )
    stored = {201: Reply("It is stored.", location="The pool.")}
    return {
        "GET /pools": Operation("list_pools", "List pools", ok(_page("pools", pool))),
        "GET /pools/{pool}": Operation("get_pool", "Read a pool", ok(pool)),
        "PUT /pools/{pool}": Operation("put_pool", "Register a pool", stored, "NewPool"),
        "PATCH /pools/{pool}": Operation(
            "update_pool", "Change a pool", ok(pool) if v2 else done(), "PoolChanges"
        ),
        "DELETE /pools/{pool}": Operation("delete_pool", "Remove a pool", done()),
    }


def _flavors(v2: bool) -> Operations:
    flavor = record(
        "Flavor",
        "A name for some pools.",
        {"name": TEXT, "href": TEXT, "pool": TEXT, "pool_list": array(TEXT)},
        {"capabilities": described(ANY, "In v2, a list of names. In v1.1, what was stored.")},
    )
    stored, one = {201: Reply("It is stored.", location="The flavor.")}, "/flavors/{flavor}"
    return {
        "GET /flavors": Operation("list_flavors", "List flavors", ok(_page("flavors", flavor))),
        f"GET {one}": Operation("get_flavor", "Read a flavor", ok(flavor)),
        f"PUT {one}": Operation("put_flavor", "Create a flavor", stored, "FlavorTerms"),
        f"PATCH {one}": Operation(
            "update_flavor", "Change a flavor", ok(flavor) if v2 else done(), "FlavorTerms"
        ),
        f"DELETE {one}": Operation("delete_flavor", "Delete a flavor", done()),
    }


def _health() -> Operations:
    ref = described(or_null(TEXT), "An id that the log has next to the cause of a failure.")
    probe = record(
        "Probe", "One trial of a pool.", {"seconds": NUMBER, "succeeded": BOOLEAN, "ref": ref}
    )
    pool = record(
        "PoolHealth",
        "One pool's health.",
        {"storage_reachable": BOOLEAN},
        {
            "full": BOOLEAN,
            "message_volume": record("MessageVolume", "A pool's messages.", _volume()),
            "warnings": array(TEXT),
            "operation_status": named("Probes", mapping(probe)),
        },
    )
    health = record("Health", "Each pool's health, by its name.", {"catalog_reachable": BOOLEAN})
    return {
        "GET /ping": Operation(
            "ping",
            "Ask whether the server can reach its store",
            {204: Reply("It can.")},
            headers={"X-Forwarded-For": described(TEXT, "v1.1 answers 404 without it.")},
        ),
        "GET /health": Operation(
            "get_health", "Try each pool", ok({**health, "additionalProperties": pool})
        ),
    }


def _only_in_v2() -> Operations:
    share = record(
        "SignedUrl",
        "The values for the URL-* headers and for X-Project-Id.",
        {
            **dict.fromkeys(("paths", "methods"), array(TEXT)),
            **dict.fromkeys(("expires", "project", "signature"), TEXT),
        },
    )
    redriven = record("Redriven", "How many were sent back.", {"redriven": INTEGER})
    return {
        f"HEAD {_QUEUE}": Operation(
            "queue_exists", "Ask whether a queue exists", {204: Reply("It exists.")}
        ),
        f"PATCH {_QUEUE}": Operation(
            "update_queue", "Change a queue's metadata", ok(_metadata()), "MetadataChange"
        ),
        f"POST {_QUEUE}/share": Operation("share_queue", "Sign a URL", ok(share), "ShareTerms"),
        f"POST {_QUEUE}/purge": Operation("purge_queue", "Empty a queue", done(), "PurgeTerms"),
        f"POST {_QUEUE}/redrive": Operation(
            "redrive", "Send dead letters back to their queues", ok(redriven), "RedriveTerms"
        ),
    }


def _subscriptions() -> Operations:
    subscription = record(
        "ZaqarSubscription",
        "A subscriber that is sent a copy of each message.",
        {
            **dict.fromkeys(("id", "source", "subscriber"), TEXT),
            **dict.fromkeys(("ttl", "age"), SECONDS),
            "options": named("StoredSubscriptionOptions", mapping(ANY)),
            "confirmed": BOOLEAN,
        },
    )
    made = record("SubscriptionId", "The subscription's id.", {"subscription_id": TEXT})
    many = f"{_QUEUE}/subscriptions"
    one = f"{many}/{{subscription_id}}"
    return {
        f"GET {many}": Operation(
            "list_subscriptions", "List subscriptions", ok(_page("subscriptions", subscription))
        ),
        f"POST {many}": Operation(
            "subscribe",
            "Subscribe to a queue's messages",
            {201: Reply("It is stored.", made, location="The subscription.")},
            body="NewZaqarSubscription",
        ),
        f"GET {one}": Operation("get_subscription", "Read a subscription", ok(subscription)),
        f"PATCH {one}": Operation(
            "update_subscription", "Change a subscription", done(), "ZaqarSubscriptionChanges"
        ),
        f"DELETE {one}": Operation("unsubscribe", "Delete a subscription", done()),
        f"PUT {one}/confirm": Operation(
            "confirm_subscription", "Confirm or decline a subscription", done(), "Confirmation"
        ),
    }


def _topics() -> Operations:
    return {
        f"{method} /topics{rest}": Operation(
            f"{method.lower()}_{noun}", "Always refused: there are no topics", {}, auxiliary=True
        )
        for rest, noun in (("", "topics"), ("/{rest}", "topic"))
        for method in ("GET", "POST", "PUT", "PATCH", "DELETE")
    }
