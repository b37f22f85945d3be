"""Real mongod processes on loopback. Without the program, a test that needs it is skipped."""

import os
import uuid

import pytest
from pymongo import MongoClient

from tools.processes import mongod
from tools.processes.mongod import free_port, with_database

__all__ = ["Cluster", "Databases", "free_port", "program", "with_database"]

COLLECTIONS = ("entries_v2", "queues_v2", "messages", "parts", "unused_parts", "destinations")
_NO_DIAGNOSTICS = ("--setParameter", "diagnosticDataCollectionEnabled=false")


def program():
    try:
        return mongod.program()
    except mongod.NoMongod as reason:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(str(reason))


class Cluster(mongod.Cluster):
    def __init__(self, *arguments, flags=(), **options):
        program()
        super().__init__(
            *arguments, flags=(*flags, *_NO_DIAGNOSTICS, *mongod.YIELD_OFTEN), **options
        )


class Databases:
    """Tests reuse databases, because making the indexes takes longer than most tests do."""

    def __init__(self, uri):
        self._uri, self._client = uri, MongoClient(uri, w="majority")
        self._prefix = f"checkerq_test_{uuid.uuid4().hex[:12]}_"

    def emptied(self, number):
        db = self._client[f"{self._prefix}{number}"]
        # A server that an earlier test killed may have left a transaction open.
        search = [{"$currentOp": {}}, {"$match": {"appName": f"checkerq/{db.name}"}}]
        found = self._client.admin.aggregate([*search, {"$match": {"transaction": {"$exists": 1}}}])
        if sessions := [{"id": operation["lsid"]["id"]} for operation in found]:
            self._client.admin.command("killSessions", sessions)
        for name in COLLECTIONS:
            db[name].delete_many({})
        return with_database(self._uri, db.name)

    def close(self):
        for name in self._client.list_database_names():
            if name.startswith(self._prefix):
                self.emptied(name.removeprefix(self._prefix))
                self._client.drop_database(name)
        self._client.close()
