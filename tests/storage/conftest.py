import pytest

from checkerq.storage import Store
from tests.support.queue import TestQueue


@pytest.fixture
async def connect(store_uri, clock):
    """Opens the test's store once more, as another process would."""
    stores = []

    def connect(uri=store_uri):
        stores.append(Store(uri, clock))
        return stores[-1]

    yield connect
    for store in stores:
        await store.close()


@pytest.fixture
def store(connect):
    return connect()


@pytest.fixture
def queue(store, clock):
    return TestQueue(store, clock)


@pytest.fixture
def nodes(connect, clock):
    """The same queue through three connections."""
    return [TestQueue(connect(), clock) for _ in range(3)]
