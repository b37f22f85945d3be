import itertools

import pytest

from checkerq.storage.engine import writer


@pytest.fixture
def store_uri(tmp_path):
    return f"sqlite://{tmp_path}/store.db"


@pytest.fixture
def new_uri(tmp_path):
    numbers = itertools.count()
    return lambda: f"sqlite://{tmp_path}/pool-{next(numbers)}.db"


@pytest.fixture
def uris(request, new_uri):
    """An empty store for each driver named in the parameter, as in "sqlite-mongodb"."""
    return [
        request.getfixturevalue("new_database")() if driver == "mongodb" else new_uri()
        for driver in request.param.split("-")
    ]


@pytest.fixture
def add_pool(store, new_uri):
    return lambda name, weight=0: store.registry.put_pool(name, new_uri(), weight, {})


@pytest.fixture
def instant_fences(monkeypatch):
    monkeypatch.setattr(writer, "FENCE_SECONDS", 0)
