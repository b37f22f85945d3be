"""On mongomock, which stands in for a lone mongod that can be made to fail."""

from unittest import mock

import mongomock
import pytest
from pymongo import WriteConcern, errors

from checkerq.errors import BadSetting, Unavailable
from checkerq.model import Entry
from checkerq.storage.mongodb import database, schema


@pytest.fixture
def hello():
    return {"maxWireVersion": 17}


@pytest.fixture
def store_uri(monkeypatch, hello):
    client, find = mongomock.MongoClient(), mongomock.Collection.find

    def find_with_no_hint(*arguments, hint=None, **options):
        return find(*arguments, **options)

    monkeypatch.setattr(mongomock.Collection, "find", find_with_no_hint)
    monkeypatch.setattr(mongomock.Database, "command", lambda *_: hello)
    monkeypatch.setattr(client, "write_concern", WriteConcern(), raising=False)
    # mongomock has no views, which the later migrations need.
    monkeypatch.setattr(schema, "MIGRATIONS", schema.MIGRATIONS[:1])
    monkeypatch.setattr(database, "MongoClient", lambda *_, **__: client)
    return "mongodb://localhost/"


def put(store):
    return store.catalogue.edit("note", "a", lambda _: Entry("note", "a", b"x"))


def failing_once(error):
    insert, failures = mongomock.Collection.insert_one, [error]

    def insert_one(*arguments):
        if failures:
            raise failures.pop()
        return insert(*arguments)

    return mock.patch.object(mongomock.Collection, "insert_one", insert_one)


async def test_an_old_server_is_refused(store, hello):
    hello["maxWireVersion"] = 9
    with pytest.raises(BadSetting, match=r"5\.0 or later"):
        await store.ping()


@pytest.mark.parametrize(
    "error",
    [
        errors.AutoReconnect("inner-host"),
        errors.NotPrimaryError("inner-host"),
        errors.ServerSelectionTimeoutError("inner-host, Timeout: 3s"),
        errors.WriteConcernError("", 64, {"errmsg": "inner-host"}),
        errors.OperationFailure("", 14031, {"errmsg": "inner-host has no space"}),
    ],
    ids=lambda error: type(error).__name__,
)
async def test_an_outage_is_not_retried_and_only_operators_see_its_cause(store, error):
    with failing_once(error), pytest.raises(Unavailable) as outage:
        await put(store)
    assert "inner-host" in outage.value.for_operator
    assert "inner-host" not in str(outage.value)
    assert await put(store) == await store.catalogue.get("note", "a")


@pytest.mark.parametrize(
    "error",
    [
        errors.DuplicateKeyError(""),
        errors.OperationFailure("", 112, {"errorLabels": ["TransientTransactionError"]}),
    ],
    ids=["duplicate key", "write conflict"],
)
async def test_a_lost_race_is_tried_again(store, error):
    with failing_once(error):
        entry = await put(store)
    assert await store.catalogue.get_many("note", ["a"]) == [entry]
