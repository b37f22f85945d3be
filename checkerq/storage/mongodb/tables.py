"""The engine's table operations on MongoDB. Queries name their index to fix the query plan."""

import secrets
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

from pymongo import UpdateOne
from pymongo.errors import BulkWriteError

from checkerq.model import Listing, Message, Status
from checkerq.storage.engine import rows
from checkerq.storage.engine.slices import first_slice
from checkerq.storage.engine.tables import (
    DROPPED,
    UNFENCED,
    Line,
    QueueState,
    Raced,
    ReadyScan,
    Swap,
)
from checkerq.storage.mongodb import documents
from checkerq.storage.mongodb.base import ONE_BATCH, READY, ready_in, with_status
from checkerq.storage.mongodb.counts import MongoCounts
from checkerq.storage.mongodb.documents import MESSAGE_FIELDS, Document, message_key
from checkerq.storage.mongodb.entries import MongoEntries
from checkerq.storage.mongodb.swapping import statements

_SERVING_ORDER = {"priority": -1, "rank": 1, "sequence": 1}
_SCANS_PER_TRIP = 10
"""Each takes four stages, and the small tiers of hosted MongoDB allow only 50 in a pipeline."""


class _Scan(NamedTuple):
    match: Document
    order: dict[str, int]
    limit: int


class MongoTables(MongoEntries, MongoCounts):
    def queues(self, uids: Collection[int]) -> dict[int, QueueState]:
        found = self._db.queues.find({"_id": {"$in": list(uids)}}, **self._options())
        return {int(document["_id"]): documents.to_queue(document) for document in found}

    def put_queue(self, queue: QueueState) -> None:
        document = {**documents.from_queue(queue), "fence": queue.fence}
        self._db.queues.replace_one({"_id": queue.uid}, document, upsert=True)

    def save_queues(self, queues: Sequence[QueueState]) -> None:
        writes = [
            UpdateOne(
                {"_id": queue.uid, "version": queue.version - 1, "fence": UNFENCED},
                {"$set": documents.from_queue(queue)},
            )
            for queue in queues
        ]
        if self._db.queues.bulk_write(writes, session=self._db.session).matched_count < len(writes):
            raise Raced

    def set_fence(self, uid: int, expected: int, fence: int) -> bool:
        change = {"$set": {"fence": fence}, "$inc": {"version": 1}}
        result = self._db.queues.update_one({"_id": uid, "fence": expected}, change)
        return bool(result.matched_count)

    def dropped_queue(self) -> int | None:
        found = self._db.queues.find_one({"fence": DROPPED}, {"_id": True})
        return int(found["_id"]) if found else None

    def purge(self, uid: int, limit: int) -> None:
        messages, entries = self._db.latest_messages, self._db.entries
        # Fewer than allowed, because a message of the first format may be large.
        if found := list(messages.find({"queue_uid": uid}, ["_id"], limit=1 + limit // 4)):
            messages.delete_many({"_id": {"$in": [message["_id"] for message in found]}})
        elif kinds := self.entry_kinds(uid):
            sizes = self.entry_sizes(uid, kinds[0], "", "\U0010ffff" * 2, limit)
            keys = {"$in": ["", *first_slice(sizes, sizes.__getitem__)]}
            entries.delete_many({"scope": uid, "kind": kinds[0], "key": keys}, hint="by_key")
        elif not self._beside.purge_queue(uid, limit):
            self._db.queues.delete_one({"_id": uid})

    def insert(self, messages: Sequence[Message]) -> None:
        writes = rows.Writes()
        records = filter(None, (writes.add(None, message) for message in messages))
        fresh = [documents.from_message(record) for record in records]
        self._beside.add_parts(writes)
        self._beside.finish(writes)
        try:
            self._db.messages.insert_many(fresh, ordered=False, session=self._db.session)
        except BulkWriteError as error:
            # Without a transaction, an earlier try that lost a race may have stored some of these.
            repeats = all(e.get("keyPattern") == {"_id": 1} for e in error.details["writeErrors"])
            if self._db.session or error.details["writeConcernErrors"] or not repeats:
                raise

    def erase(self, uid: int, ids: Collection[str]) -> None:
        self._db.messages.delete_many(_by_keys([(uid, message_id) for message_id in ids]))
        self._beside.erase(uid, ids)

    def swap(self, swaps: Sequence[Swap]) -> set[str]:
        each = {old.id: rows.Writes() for old, _ in swaps}
        records = [(old, each[old.id].add(old, new)) for old, new in swaps]
        beside = {message_id: writes for message_id, writes in each.items() if writes}
        with self._db.transaction() if beside else nullcontext():
            self._beside.add_parts(rows.Writes(*beside.values()))
            lost = self._swap_records(records)
            self._beside.discard(p.token for i in lost & beside.keys() for p in beside[i].parts)
            self._beside.finish(rows.Writes(*(beside[i] for i in beside.keys() - lost)))
        return lost

    def parts(self, tokens: Collection[int]) -> dict[int, bytes]:
        return self._beside.values(tokens)

    def has_unused_parts(self) -> bool:
        return bool(self._beside.unused(1))

    def purge_parts(self, max_bytes: int) -> None:
        self._beside.purge_unused(max_bytes)

    def _swap_records(self, swaps: Sequence[Swap]) -> set[str]:
        mark = secrets.randbits(62)
        writes = list(statements(swaps, mark))
        result = self._db.messages.bulk_write(writes, ordered=False, session=self._db.session)
        if result.matched_count + result.deleted_count == len(swaps):
            return set()
        touched = _by_keys([(old.queue_uid, old.id) for old, _ in swaps])
        found = self._db.latest_messages.find(touched, ["writes"], **self._options())
        marks = {documents.id_in(doc["_id"]): doc.get("writes", ()) for doc in found}
        # A removal counts as applied if the message is gone, even if another writer removed it.
        return {
            old.id
            for old, new in swaps
            if (mark not in marks.get(old.id, ()) if new else old.id in marks)
        }

    def load(self, wanted: Collection[tuple[int, str]]) -> list[Message]:
        return self._messages("_id_", _by_keys(wanted))

    def versions(self, wanted: Collection[tuple[int, str]]) -> dict[str, int]:
        return self._versions(_by_keys(wanted))

    def version_page(self, uid: int, after: str, limit: int) -> dict[str, int]:
        keys = {"$gt": message_key(uid, after), "$lt": message_key(uid + 1, "")}
        return self._versions({"_id": keys}, sort=[("_id", 1)], limit=limit)

    def message_sizes(self, uid: int, after: str, limit: int) -> dict[str, int]:
        keys = {"$gt": message_key(uid, after), "$lt": message_key(uid + 1, "")}
        size = {"size": {"$add": [{"$binarySize": "$body"}, {"$binarySize": "$record"}]}}
        options = {"sort": [("_id", 1)], "limit": limit, **self._options("_id_")}
        found = self._db.messages.find({"_id": keys}, size, **options)
        return {documents.id_in(document["_id"]): document["size"] for document in found}

    def ready(self, scans: Sequence[ReadyScan]) -> list[Message]:
        busy = self._may_have_ready([scan.uid for scan in scans])
        heads = [_Scan(_ready_after(s), _SERVING_ORDER, s.limit) for s in scans if s.uid in busy]
        return list(map(documents.to_message, self._scan("by_turn", heads, MESSAGE_FIELDS)))

    def with_ready(self, lanes: Collection[tuple[int, str]]) -> list[tuple[int, str]]:
        busy = self._may_have_ready([uid for uid, _ in lanes])
        heads = [
            _Scan(ready_in(uid, lane), _SERVING_ORDER, 1) for uid, lane in lanes if uid in busy
        ]
        found = self._scan("by_turn", heads, {"queue_uid": True, "lane": True})
        return [(int(head["queue_uid"]), head["lane"]) for head in found]

    def due(self, uids: Collection[int], now: float, limit: int) -> list[Message]:
        behind = self._due_in(now, uids) if len(uids) > 1 else uids
        scans = [
            _Scan({"queue_uid": uid, "due_at": {"$lte": now}}, {"due_at": 1}, limit)
            for uid in behind
        ]
        # A claim that is stored but not confirmed was given to nobody yet, so it must not lapse.
        found = self._scan("by_due", scans, MESSAGE_FIELDS, confirmed=True)
        return list(map(documents.to_message, found))

    def queues_with_due(self, now: float, uids: Collection[int] | None = None) -> list[int]:
        behind = self._due_in(now, uids)
        queues = self.queues(behind) if behind else {}
        return [uid for uid, queue in queues.items() if queue.fence == UNFENCED]

    def page(self, uid: int, listing: Listing) -> list[Message]:
        beyond, order = ("$lt", -1) if listing.backwards else ("$gt", 1)
        match = {**with_status(uid, listing.statuses), "sequence": {beyond: listing.start}}
        if listing.owner is not None:
            match["owner"] = listing.owner
        index = "by_status" if listing.owner is None else "by_owner"
        return self._messages(index, match, sort=[("sequence", order)], limit=listing.limit)

    def newest_owned(self, owners: Collection[tuple[int, str]]) -> list[Message]:
        by_queue: defaultdict[int, list[str]] = defaultdict(list)
        for uid, owner in owners:
            by_queue[uid].append(owner)
        found: list[Document] = []
        for uid, names in by_queue.items():
            # This sort and group make one index seek for each owner.
            pipeline: list[Document] = [
                {"$match": {"queue_uid": uid, "owner": {"$in": names}}},
                {"$sort": {"queue_uid": -1, "owner": -1, "sequence": -1}},
                {"$group": {"_id": "$owner", "record": {"$first": "$record"}}},
            ]
            found += self._db.messages.aggregate(pipeline, self._db.session, hint="by_owner")
        return [rows.to_message(document["record"], b"") for document in found]

    def owned(self, uid: int, after: str, limit: int) -> list[tuple[str, Message]]:
        match, order = {"queue_uid": uid, "owner": {"$gt": after}}, [("owner", 1), ("sequence", 1)]
        options = {"sort": order, "limit": limit, **self._options("by_owner")}
        found = self._db.messages.find(match, ["owner", "record"], **options)
        return [(d["owner"], rows.to_message(d["record"], b"")) for d in found]

    def by_claim(self, uid: int, claim_id: str) -> list[Message]:
        return self._messages("by_claim", {"queue_uid": uid, "claim_id": claim_id})

    def by_idempotency_key(self, wanted: Collection[tuple[int, str]]) -> list[Message]:
        uids, keys = (list(set(column)) for column in zip(*wanted, strict=True))
        match = {"queue_uid": {"$in": uids}, "idempotency_key": {"$in": keys}}
        found = self._messages("by_idempotency_key", match)
        return [
            message for message in found if (message.queue_uid, message.idempotency_key) in wanted
        ]

    def by_supersede_key(self, project: str, key: str) -> list[Message]:
        return self.by_supersede_keys(project, [key])

    def by_supersede_keys(self, project: str, keys: Collection[str]) -> list[Message]:
        match = {"project": project, "open_supersede_key": {"$in": list(keys)}}
        return self._messages("by_supersede_key", match)

    def destinations(self, after: str, before: str, until: float) -> list[str]:
        pipeline: list[Document] = [
            {"$match": {"deliver_to": {"$gt": after, "$lt": before}}},
            {"$sort": {"deliver_to": 1, "deliver_at": 1}},
            {"$group": {"_id": "$deliver_to", "at": {"$first": "$deliver_at"}}},
            {"$match": {"at": {"$lte": until}}},
        ]
        indexed = (self._db.latest_messages, self._db.destinations)
        return sorted(
            {d["_id"] for c in indexed for d in c.aggregate(pipeline, hint="by_delivery")}
        )

    def outgoing(self, destination: str, start: float, end: float, limit: int) -> list[Message]:
        match, order = self._outgoing(destination, start, end), [("deliver_at", 1)]
        found = self._messages("by_delivery", match, sort=order, limit=limit)
        others = self._db.destinations.find(match, sort=order, limit=limit, hint="by_delivery")
        if wanted := {(d["queue_uid"], d["message_id"]) for d in others}:
            found += self.load(wanted)
        return rows.earliest(found, destination, limit)

    def head_rank(self, uid: int, line: Line) -> int | None:
        in_line = {"priority": line.priority, "rank": {"$gte": line.round}}
        head = _Scan(ready_in(uid, line.lane) | in_line, {"rank": 1}, 1)
        found = self._scan("by_turn", [head], {"rank": True})
        return next((int(document["rank"]) for document in found), None)

    def last_ranks(self, owners: Sequence[tuple[int, str, int, str]]) -> list[int | None]:
        # This sort and group make one index seek for each owner.
        by_line: defaultdict[tuple[int, str, int], list[str]] = defaultdict(list)
        for uid, lane, priority, owner in owners:
            by_line[uid, lane, priority].append(owner)
        ranks = {}
        for (uid, lane, priority), names in by_line.items():
            line = {"queue_uid": uid, "lane": lane, "priority": priority}
            pipeline: list[Document] = [
                {"$match": {**line, "open_owner": {"$in": names}}},
                {"$sort": dict.fromkeys([*line, "open_owner", "rank"], -1)},
                {"$group": {"_id": "$open_owner", "rank": {"$first": "$rank"}}},
            ]
            found = self._db.messages.aggregate(pipeline, self._db.session, hint="by_open_owner")
            for last in found:
                ranks[uid, lane, priority, last["_id"]] = int(last["rank"])
        return [ranks.get(owner) for owner in owners]

    def held_lines(self, uid: int) -> set[tuple[str, int]]:
        pipeline: list[Document] = [
            {"$match": with_status(uid, (Status.CLAIMED, Status.DELAYED))},
            {"$group": {"_id": ["$lane", "$priority"]}},
        ]
        found = self._db.messages.aggregate(pipeline, hint="by_status", session=self._db.session)
        return {tuple(line["_id"]) for line in found}

    def _due_in(self, now: float, uids: Collection[int] | None) -> list[int]:
        # A bound on the first field makes this one seek for each queue.
        among = {"$gt": 0} if uids is None else {"$in": list(uids)}
        match = {"queue_uid": among, "due_at": {"$lte": now}}
        found = self._db.messages.distinct("queue_uid", match, session=self._db.session)
        return list(map(int, found))

    def _may_have_ready(self, uids: Sequence[int]) -> set[int]:
        """If scanning them all would take several trips, one trip first rules out idle queues."""
        if len(uids) <= _SCANS_PER_TRIP:
            return set(uids)
        match = {"queue_uid": {"$in": list(set(uids))}, "status": READY}
        return set(self._db.latest_messages.distinct("queue_uid", match))

    def _scan(
        self, index: str, scans: Sequence[_Scan], fields: Document, *, confirmed: bool = False
    ) -> Iterator[Document]:
        """Run many short index scans in few round trips."""
        messages = self._db.messages if confirmed else self._db.latest_messages
        if len(scans) == 1:
            match, order, limit = scans[0]
            sort = list(order.items())
            yield from messages.find(match, fields, sort=sort, limit=limit, **self._options(index))
            return
        for start in range(0, len(scans), _SCANS_PER_TRIP):
            pipelines: list[Any] = [
                [{"$match": match}, {"$sort": order}, {"$limit": limit}]
                for match, order, limit in scans[start : start + _SCANS_PER_TRIP]
            ]
            unions = [{"$unionWith": {"coll": messages.name, "pipeline": p}} for p in pipelines[1:]]
            stages = [*pipelines[0], *unions, {"$project": fields}]
            yield from messages.aggregate(stages, batchSize=ONE_BATCH)

    def _messages(self, index: str, match: Document, **options: Any) -> list[Message]:
        found = self._db.messages.find(match, MESSAGE_FIELDS, **self._options(index), **options)
        return list(map(documents.to_message, found))

    def _versions(self, match: Document, **options: Any) -> dict[str, int]:
        found = self._db.messages.find(match, ["version"], **self._options("_id_"), **options)
        return {documents.id_in(document["_id"]): document["version"] for document in found}


def _by_keys(wanted: Collection[tuple[int, str]]) -> Document:
    return {"_id": {"$in": [message_key(uid, message_id) for uid, message_id in wanted]}}


def _ready_after(scan: ReadyScan) -> Document:
    ready, last = ready_in(scan.uid, scan.lane), scan.after
    if last is None:
        return ready
    ready["priority"] = last.priority
    same_round = {"rank": last.rank, "sequence": {"$gt": last.sequence}}
    return {"$or": [ready | same_round, ready | {"rank": {"$gt": last.rank}}]}
