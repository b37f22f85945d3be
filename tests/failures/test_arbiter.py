"""A primary, a secondary and an arbiter. Without the secondary, writes are stored unconfirmed."""

from tests.support.calls import CHECKER_QUEUE, ok
from tests.support.server import until


def test_leasing_without_a_majority_costs_no_attempt(start_mongod, start_server):
    cluster = start_mongod(nodes=3, arbiter=True)
    http = start_server("--store", cluster.uri).client()
    body = {"type": "t", "payload": 1}
    submission = ok(http.post(f"{CHECKER_QUEUE}/submission", json=body), 201)
    secondary = next(node for node in cluster.nodes[:2] if node is not cluster.primary())
    secondary.kill()

    def unwritable():
        assert http.post(f"{CHECKER_QUEUE}/lease", json={"heartbeat": 1}).status_code == 503
        return http.get("/v2/ping").status_code == 503

    until(unwritable, 60)
    assert http.get(CHECKER_QUEUE).status_code in (200, 503)
    assert "cannot write" in ok(http.get("/v2/health"))["default"]["warnings"][0]
    secondary.start()
    until(lambda: http.post(f"{CHECKER_QUEUE}/lease").status_code == 201, 90)
    assert ok(http.get(submission["url"]))["failures"] == 0
