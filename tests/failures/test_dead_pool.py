from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.calls import ok
from tests.support.server import until


def post(client, queue, body):
    return client.post(f"/v1.1/queues/{queue}/messages", json={"messages": [{"body": body}]})


def cycle(client, queue):
    ok(post(client, queue, "work"), 201)
    (message,) = ok(client.post(f"/v1.1/queues/{queue}/claims?limit=1"), 201)["messages"]
    ok(client.delete(message["href"]), 204)


@pytest.mark.parametrize("dead", ["other", "default"], ids=["a pool", "the catalogue"])
@pytest.mark.parametrize(("fail", "heal"), [("kill", "start"), ("freeze", "thaw")])
def test_a_dead_mongod_fails_only_its_own_queues_and_heals(
    start_mongod, start_server, tmp_path, dead, fail, heal
):
    cluster, alive = start_mongod(nodes=0), "default" if dead == "other" else "other"
    uris = {dead: cluster.uri, alive: f"sqlite://{tmp_path}/alive.db"}
    client = start_server("--store", uris["default"], "--workers", 1).client()
    # Each queue is named after its pool.
    cycle(client, "default")
    ok(client.put("/v1.1/pools/other", json={"uri": uris["other"], "weight": 1}), 201)
    cycle(client, "other")
    ok(post(client, dead, "before"), 201)
    messages = f"/v1.1/queues/{dead}/messages?echo=true&include_claimed=true"

    getattr(cluster.nodes[0], fail)()

    with ThreadPoolExecutor(4) as threads:
        health = threads.submit(client.get, "/v1.1/health")
        refusals = [
            threads.submit(post, client, dead, "in doubt"),
            threads.submit(client.post, f"/v1.1/queues/{dead}/claims"),
            threads.submit(client.get, messages),
        ]

        def others_work():
            ended = all(call.done() for call in (health, *refusals))
            cycle(client, alive)
            ok(client.get("/v1.1/ping", headers={"X-Forwarded-For": "127.0.0.1"}), 204)
            return ended

        until(others_work)
    for reply in (refusal.result() for refusal in refusals):
        assert (reply.status_code, reply.headers["Retry-After"]) == (503, "1")
        assert cluster.nodes[0].address not in reply.text
    report = ok(health.result())
    assert report["catalog_reachable"] is (dead != "default")
    assert [report[pool]["storage_reachable"] for pool in (dead, alive)] == [False, True]

    getattr(cluster.nodes[0], heal)()

    until(lambda: post(client, dead, "after").status_code == 201, 60)
    until(lambda: client.get(messages).status_code == 200, 60)
    found = [message["body"] for message in ok(client.get(messages))["messages"]]
    assert (found[0], found[-1]) == ("before", "after")
