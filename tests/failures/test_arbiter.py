"""A primary, a secondary and an arbiter. Without the secondary, writes are stored unconfirmed."""

import math
import time
from contextlib import closing

from checkerq.storage.mongodb import open_tables
from tests.support.calls import CHECKER_QUEUE, ok
from tests.support.server import until


def test_leasing_without_a_majority_costs_no_attempt(start_mongod, start_server):
    cluster = start_mongod(nodes=3, arbiter=True)
    http = start_server("--store", cluster.uri).client()
    body = {"type": "t", "payload": 1}
    submission = ok(http.post(f"{CHECKER_QUEUE}/submission", json=body), 201)
    secondary = next(node for node in cluster.nodes[:2] if node is not cluster.primary())

    def unwritable():
        assert http.post(f"{CHECKER_QUEUE}/lease", json={"heartbeat": 1}).status_code == 503
        return http.get("/v2/ping").status_code == 503

    with closing(open_tables(cluster.uri, {})) as tables, tables.connection():
        (uid,) = tables.queues_with_due(math.inf)
        secondary.kill()
        until(unwritable, 60)
        # Otherwise any server's sweep could count a lapse before the outage has been noticed.
        after_the_lease = time.time() + 600
        assert tables.queues_with_due(after_the_lease) == []
        assert tables.due([uid], after_the_lease, 1) == []
    assert http.get(CHECKER_QUEUE).status_code in (200, 503)
    assert "cannot write" in ok(http.get("/v2/health"))["default"]["warnings"][0]
    secondary.start()
    until(lambda: http.post(f"{CHECKER_QUEUE}/lease").status_code == 201, 90)
    assert ok(http.get(submission["url"]))["failures"] == 0
