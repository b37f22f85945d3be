"""Brings a database to the current format. Each step must be safe to run twice or concurrently."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pymongo import IndexModel
from pymongo.database import Database
from pymongo.errors import CollectionInvalid, DuplicateKeyError, OperationFailure

from checkerq.errors import BadSetting

Db = Database[dict[str, Any]]
_NAMESPACE_NOT_FOUND, _NAMESPACE_EXISTS, _IS_A_VIEW, _CURSOR_KILLED = 26, 48, 166, 175
_LOST_RACE = (_NAMESPACE_NOT_FOUND, _NAMESPACE_EXISTS, _IS_A_VIEW, _CURSOR_KILLED)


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


SIZE_INDEX = _index("by_size", "scope", "kind", "key", "size")
"""Gives the sizes of entries without reading them. An upgrade builds it in the background."""


def _second(db: Db) -> None:
    """No step here reads a message, so it takes the same time on a database of any size."""
    for name in ("queues", "entries"):
        _retire(db, name, f"{name}_v2")
    if db.entries_v2.find_one({}, ["_id"]) is None:
        db.entries_v2.create_indexes([SIZE_INDEX])
    db.parts.create_indexes([_index("by_message", "queue_uid", "message_id", "size", "_id")])
    db.destinations.create_indexes(
        [
            _index("by_message", "queue_uid", "message_id", "deliver_to", unique=True),
            _index("by_delivery", "deliver_to", "deliver_at"),
        ]
    )
    # A transaction cannot always create a collection.
    with suppress(CollectionInvalid), _expecting(_NAMESPACE_EXISTS):
        db.create_collection("unused_parts")


def _retire(db: Db, name: str, new_name: str) -> None:
    """Rename a collection, and leave in its place a view that refuses every read and write.

    A server of the first format that is still running needs these collections for every call. It
    then answers 503, and cannot damage what it does not understand.
    """
    refusal = {"$toInt": {"$concat": ["This database has been upgraded. Upgrade this ", "$_id"]}}
    stray = f"{name}_stray"
    while True:
        types = {found["name"]: found.get("type") for found in db.list_collections()}
        with _expecting(*_LOST_RACE):
            if stray in types:
                # Such a server wrote these between the renaming and the making of the view.
                for document in db[stray].find():
                    with suppress(DuplicateKeyError):
                        db[new_name].insert_one(document)
                db[stray].drop()
            elif types.get(name) == "view":
                return
            elif name in types:
                db[name].rename(stray if new_name in types else new_name)
            else:
                db.command(
                    "create", name, viewOn="format", pipeline=[{"$replaceWith": {"_id": refusal}}]
                )


@contextmanager
def _expecting(*codes: int) -> Iterator[None]:
    """Ignore these errors, which mean that another server took the same step first."""
    try:
        yield
    except OperationFailure as error:
        if error.code not in codes:
            raise


MIGRATIONS: list[Callable[[Db], None]] = [_first, _second]


def migrate(db: Db) -> None:
    marker: dict[str, Any] = {"_id": "checkerq"}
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
        try:
            step(db)
        except OperationFailure:
            # Another server may have finished this step, and begun one that gets in its way.
            if not db.format.find_one(marker | {"version": {"$gte": number}}):
                raise
        db.format.update_one(marker, {"$max": {"version": number}})
