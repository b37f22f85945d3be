import gc
import itertools
import os
from contextlib import AsyncExitStack, ExitStack, closing

import httpx
import pytest

from checkerq import config
from checkerq.cli.node import Node
from tests.support import mongod, slowness, time_limits
from tests.support.clock import ManualClock
from tests.support.identity import Identity
from tests.support.receiver import Receiver
from tests.support.replies import CheckedTransport
from tests.support.server import Server, zaqar_headers


@pytest.hookimpl(tryfirst=True)  # The marks must be there before `-m` selects by them.
def pytest_collection_modifyitems(items):
    for item in items:
        if slowness.is_slow(item):
            item.add_marker(pytest.mark.slow)
    items.sort(key=lambda item: item.get_closest_marker("first") is None)


def pytest_collection_finish():
    # Otherwise the garbage collector walks through every collected test again and again.
    gc.freeze()
    # A server collects this seldom too. The default takes an eighth of a short test's time.
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _long_time_limits(monkeypatch):
    """A busy machine must not be mistaken for slow storage."""
    time_limits.lengthen(time_limits.FALLBACKS, monkeypatch.setattr)


@pytest.fixture
def long_deadlines(monkeypatch):
    """For tests of races or of much work at once. They must move no queue."""
    time_limits.lengthen(time_limits.DEADLINES, monkeypatch.setattr)


@pytest.fixture(autouse=True)
def _inline_bytes(monkeypatch):
    if limit := os.environ.get("CHECKERQ_TEST_INLINE_BYTES"):
        monkeypatch.setattr("checkerq.storage.engine.parts.INLINE_BYTES", int(limit))


@pytest.fixture
def clock():
    return ManualClock()


@pytest.fixture(scope="session")
def shared_mongod(tmp_path_factory):
    """The URI of a replica set that tests share, and so must not stop."""
    if uri := os.environ.get("CHECKERQ_TEST_MONGODB_URI"):
        yield uri
    else:
        with closing(mongod.Cluster(tmp_path_factory.mktemp("mongod"))) as cluster:
            yield cluster.uri


@pytest.fixture(scope="session")
def databases(shared_mongod):
    with closing(mongod.Databases(shared_mongod)) as databases:
        yield databases


@pytest.fixture
def new_database(databases):
    """Gives the URIs of MongoDB databases that hold no data, though they may hold the schema."""
    numbers = itertools.count()
    return lambda: databases.emptied(next(numbers))


@pytest.fixture
def start_mongod(tmp_path):
    """Starts mongod processes that the test may stop."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(closing(mongod.Cluster(tmp_path, **options)))


@pytest.fixture(params=["sqlite", "mongodb"])
def store_uri(request, tmp_path):
    """An empty store, once for each driver."""
    if request.param == "mongodb":
        return request.getfixturevalue("new_database")()
    return f"sqlite://{tmp_path}/store.db"


@pytest.fixture
async def make_api(store_uri, clock):
    """Builds the whole application in this process, on the manual clock, and a client for it.

    Settings go by their dotted names. No background duty runs. The client's `node` is the
    application; calling this twice gives two nodes on one store.
    """
    async with AsyncExitStack() as stack:

        async def make(settings=None):
            node = Node(config.load(None, {}, {"store": store_uri, **(settings or {})}), clock)
            stack.push_async_callback(node.process_shutdown)
            client = httpx.AsyncClient(
                transport=CheckedTransport(node),
                base_url="http://localhost",
                headers=zaqar_headers(),
            )
            client.node = node
            return await stack.enter_async_context(client)

        yield make


@pytest.fixture
async def api(make_api):
    return await make_api()


@pytest.fixture
async def start_receiver():
    """Starts loopback servers for callbacks and notifications to go to."""
    async with AsyncExitStack() as stack:
        yield lambda status=204, tls=None: stack.enter_async_context(Receiver(status, tls))


@pytest.fixture
async def receiver(start_receiver):
    return await start_receiver()


@pytest.fixture
def identity(monkeypatch):
    """A small stand-in for Keystone."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with closing(Identity()) as identity:
        yield identity


@pytest.fixture
def start_server(tmp_path):
    """Starts `checkerq serve` with these arguments, on a free port unless they give one."""
    servers = []

    def start(*arguments, **options):
        servers.append(Server(["--bind", "127.0.0.1:0", *arguments], tmp_path, **options))
        return servers[-1]

    yield start
    for server in servers:
        server.close()
        assert "Traceback" not in server.output, server.output


@pytest.fixture
def server(start_server, store_uri):
    return start_server("--store", store_uri)
