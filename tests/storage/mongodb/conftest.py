import uuid
from functools import partial

import pytest
from pymongo import MongoClient
from pymongo.monitoring import CommandListener

from checkerq.storage.mongodb import database
from tests.support.mongod import with_database


@pytest.fixture
def store_uri(new_database):
    return new_database()


@pytest.fixture
def db(store_uri):
    with MongoClient(store_uri) as client:
        yield client.get_database()


@pytest.fixture
def virgin(shared_mongod, long_deadlines):
    """The URI of a database that does not exist yet, and a handle on it."""
    uri = with_database(shared_mongod, f"checkerq_test_{uuid.uuid4().hex}")
    with MongoClient(uri) as client:
        yield uri, client.get_database()
        client.drop_database(client.get_database())


@pytest.fixture
def commands(monkeypatch):
    """What the stores that connect from now on send to MongoDB."""
    sent = []

    class Listener(CommandListener):
        def started(self, event):
            sent.append(event.command)

        def succeeded(self, event):
            pass

        failed = succeeded

    monkeypatch.setattr(database, "MongoClient", partial(MongoClient, event_listeners=[Listener()]))
    return sent
