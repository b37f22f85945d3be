"""Brings a database to the current format. Each step must be safe to run twice or concurrently."""

from collections.abc import Callable
from typing import Any

from pymongo import IndexModel
from pymongo.database import Database

from checkerq.errors import BadSetting

Db = Database[dict[str, Any]]


def _index(
    name: str, *fields: str, only: dict[str, Any] | None = None, **options: Any
) -> IndexModel:
    keys = [(field.lstrip("-"), -1 if field.startswith("-") else 1) for field in fields]
    if only:
        options["partialFilterExpression"] = only
    return IndexModel(keys, name=name, **options)


def _has(field: str) -> dict[str, Any]:
    return {field: {"$exists": True}}


def _first(db: Db) -> None:
    uid = "queue_uid"
    db.queues.create_indexes([_index("by_fence", "fence")])
    db.entries.create_indexes(
        [
            _index("by_key", "scope", "kind", "key", unique=True),
            _index("by_alias", "kind", "alias", only=_has("alias")),
            _index("by_group", "kind", "group", "key", only=_has("group")),
            _index("by_due", "kind", "due_at", only=_has("due_at")),
        ]
    )
    db.messages.create_indexes(
        [
            _index("by_status", uid, "status", "sequence"),
            _index("by_due", uid, "due_at"),
            _index(
                "by_turn", uid, "lane", "-priority", "rank", "sequence", only={"status": "ready"}
            ),
            _index("by_claim", uid, "claim_id", only=_has("claim_id")),
            _index("by_delivery", "deliver_to", "deliver_at", only=_has("deliver_to")),
            _index("by_owner", uid, "owner", "sequence", only=_has("owner")),
            _index(
                "by_open_owner",
                uid,
                "lane",
                "priority",
                "open_owner",
                "rank",
                only=_has("open_owner"),
            ),
            _index(
                "by_idempotency_key",
                uid,
                "idempotency_key",
                only=_has("idempotency_key"),
                unique=True,
            ),
            _index(
                "by_supersede_key", "project", "open_supersede_key", only=_has("open_supersede_key")
            ),
        ]
    )


MIGRATIONS: list[Callable[[Db], None]] = [_first]


def migrate(db: Db) -> None:
    marker = {"_id": "checkerq"}
    found = db.format.find_one(marker)
    if found is None:
        taken = {"queues", "messages", "entries"} & set(db.list_collection_names())
        # The marker is read again, because another server may be setting the database up right now.
        if taken and db.format.find_one(marker) is None:
            raise BadSetting(
                f"The database {db.name} is another program's. Choose a different one."
            )
        db.format.update_one(marker, {"$max": {"version": 0}}, upsert=True)
    version = found["version"] if found else 0
    if version > len(MIGRATIONS):
        raise BadSetting(
            f"The database {db.name} has storage format {version}, and this checkerq reads up to "
            f"format {len(MIGRATIONS)}. Upgrade checkerq."
        )
    for number, step in enumerate(MIGRATIONS[version:], start=version + 1):
        step(db)
        db.format.update_one(marker, {"$max": {"version": number}})
