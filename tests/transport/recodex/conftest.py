import time

import httpx
import pytest

from checkerq import config
from checkerq.cli.node import Node
from checkerq.model import QueueKey
from checkerq.transport.recodex.jobs import Jobs
from tests.support.recodex import Site
from tests.support.replies import CheckedTransport


@pytest.fixture
async def site(store_uri, tmp_path, receiver):
    site = Site(store_uri, tmp_path, receiver)
    yield site
    await site.close()


@pytest.fixture
async def listed(store_uri):
    """Reads the gateway's queue through the Checker API of a server on the same store."""
    node = Node(config.load(None, {}, {"store": store_uri}), time.time)
    async with httpx.AsyncClient(
        transport=CheckedTransport(node), base_url="http://localhost/checker/v1"
    ) as client:

        async def listed():
            page = (await client.get("/queue/recodex/submission")).json()["submissions"]
            whole = [(await client.get(summary["url"])).json() for summary in page]
            return {job["payload"]["job_id"]: job for job in whole}

        listed.client = client
        yield listed
    await node.process_shutdown()


@pytest.fixture
def jobs_on():
    """The gateway's jobs on an in-process node, with its manual clock."""

    def jobs_on(api):
        node, key = api.node, QueueKey("default", "recodex")
        return Jobs(node.core, node.grading, node.reports, key, "")

    return jobs_on
