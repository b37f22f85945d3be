from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from uuid import uuid4

import httpx
import pytest

from tests.support.server import Server, until

QUEUE = "/v1.1/queues/jobs"
BATCH = 10


def everything(client):
    href = f"{QUEUE}/messages?echo=true&limit=1000"
    while (page := client.get(href).json())["messages"]:
        yield from page["messages"]
        href = page["links"][0]["href"]


def post_until_it_dies(client, acknowledged):
    with suppress(httpx.TransportError):
        while True:
            name = uuid4().hex
            messages = [{"body": [name, n, "x" * 1000]} for n in range(BATCH)]
            response = client.post(f"{QUEUE}/messages", json={"messages": messages})
            assert response.status_code == 201, response.text
            acknowledged[name] = response.json()["resources"]


def kill_during_posts(server):
    """The hrefs of each batch that was acknowledged."""
    acknowledged = {}
    with ThreadPoolExecutor(8) as pool:
        clients = [server.client() for _ in range(8)]
        producers = [pool.submit(post_until_it_dies, client, acknowledged) for client in clients]
        try:
            until(lambda: len(acknowledged) >= 100 or any(p.done() for p in producers))
        finally:
            server.kill()
    for producer in producers:
        producer.result()
    assert len(acknowledged) >= 100
    return acknowledged


@pytest.mark.parametrize("workers", [1, 2])
def test_kill_9_loses_no_acknowledged_batch_and_leaves_no_half_batch(
    start_server, store_uri, workers
):
    def start():
        env = {"CHECKERQ_LIMITS_MAX_MESSAGES_PER_PAGE": 1000}
        return start_server("--store", store_uri, "--workers", workers, env=env)

    acknowledged = {}
    for _ in range(3):
        acknowledged |= kill_during_posts(start())

    stored = defaultdict(list)
    for message in everything(start().client()):
        stored[message["body"][0]].append(message)
    assert {name: [m["href"] for m in stored[name]] for name in acknowledged} == acknowledged
    assert {tuple(m["body"][1] for m in batch) for batch in stored.values()} == {
        tuple(range(BATCH))
    }


@pytest.mark.parametrize("end", [Server.stop, Server.kill])
def test_metadata_messages_claims_and_results_outlive_the_server(start_server, store_uri, end):
    server = start_server("--store", store_uri)
    client = server.client()
    client.put(QUEUE, json={"course": "101"})
    client.post(f"{QUEUE}/messages", json={"messages": [{"body": n} for n in range(3)]})
    deleted, held = client.post(f"{QUEUE}/claims?limit=2").json()["messages"]
    client.delete(deleted["href"])
    client.post("/checker/v1/queue/essays/submission", json={"type": "demo", "payload": 1})
    [leased] = client.post("/checker/v1/queue/essays/lease").json()["submissions"]
    result = {"state": "SUCCESS", "result": {"score": 1}}
    client.patch(leased["url"], json={**result, "lease": leased["lease"]})

    end(server)
    client = start_server("--store", store_uri).client()

    assert client.get(QUEUE).json() == {"course": "101"}
    assert client.get(deleted["href"]).status_code == 404
    assert [m["body"] for m in client.post(f"{QUEUE}/claims").json()["messages"]] == [2]
    assert client.delete(held["href"]).status_code == 204
    assert client.get(f"/checker/v1/submission/{leased['id']}").json().items() >= result.items()
