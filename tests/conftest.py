from contextlib import AsyncExitStack

import httpx
import pytest

from checkerq import config
from checkerq.cli.node import Node
from tests.support.clock import ManualClock
from tests.support.server import Server, zaqar_headers


@pytest.fixture
def clock():
    return ManualClock()


@pytest.fixture(params=["sqlite"])
def store_uri(request, tmp_path):
    """An empty store, once for each driver."""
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
                transport=httpx.ASGITransport(node),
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
