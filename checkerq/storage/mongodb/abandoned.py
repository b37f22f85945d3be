"""Aborts dead servers' transactions, which would otherwise lock queues for over a minute."""

from pymongo import MongoClient, ReadPreference
from pymongo.read_concern import ReadConcern

from checkerq.storage.mongodb.documents import Document

ABANDONED_AFTER = 1.5


class AbandonedTransactions:
    """MongoDB reports a transaction's active and inactive times as totals.

    A live transaction over a slow network is inactive for most of its life. So only one whose
    active time has stayed the same between two looks is taken to be abandoned.
    """

    def __init__(self, app_name: str) -> None:
        self._app_name = app_name
        self._first_seen: dict[tuple[object, int, int], int] = {}
        """The inactive time at which each (session, transaction, active time) was first seen."""

    def abort(self, client: MongoClient[Document]) -> None:
        # $currentOp refuses every other read concern, and the URI may have set one.
        admin = client.get_database(
            "admin", read_preference=ReadPreference.PRIMARY, read_concern=ReadConcern("local")
        )
        idle = {
            "appName": self._app_name,
            "active": False,
            "transaction.timeInactiveMicros": {"$exists": True},
        }
        search: list[Document] = [{"$currentOp": {"idleSessions": True}}, {"$match": idle}]
        seen, abandoned = {}, []
        for found in admin.aggregate(search):
            session, times = found["lsid"]["id"], found["transaction"]
            key = (session, times["parameters"]["txnNumber"], times["timeActiveMicros"])
            seen[key] = self._first_seen.get(key, times["timeInactiveMicros"])
            if times["timeInactiveMicros"] - seen[key] > ABANDONED_AFTER * 1e6:
                abandoned.append({"id": session})
        self._first_seen = seen
        if abandoned:
            admin.command("killSessions", abandoned)
