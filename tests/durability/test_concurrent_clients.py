"""Eight clients at once against two server processes."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from tests.support.server import zaqar_headers
from tests.support.time_limits import PATIENT_CHECKERQ

CLIENTS = 8
QUEUE = "/v1.1/queues/jobs"


@pytest.fixture
def server(start_server, store_uri):
    # A claim that loses a race normally tops up for less time than a busy machine needs.
    return start_server("--store", store_uri, "--workers", 2, command=PATIENT_CHECKERQ)


@pytest.fixture
def together(server):
    """Runs `work(client, number)` on all the clients at once, and joins the lists it returns."""
    # A connection for each request, so that no client stays with one process.
    clients = [
        server.client(headers={**zaqar_headers(), "Connection": "close"}) for _ in range(CLIENTS)
    ]
    start = Barrier(CLIENTS)

    def together(work):
        def run(number):
            start.wait()
            return work(clients[number], number)

        with ThreadPoolExecutor(CLIENTS) as pool:
            return [item for items in pool.map(run, range(CLIENTS)) for item in items]

    return together


def expect(status, response):
    assert response.status_code == status, response.text
    return response.json() if response.content else None


def post(client, bodies):
    expect(201, client.post(f"{QUEUE}/messages", json={"messages": [{"body": b} for b in bodies]}))


def claim(client, limit):
    """Fails on an empty claim."""
    return expect(201, client.post(f"{QUEUE}/claims?limit={limit}"))["messages"]


def test_racing_claims_are_all_full_and_share_no_message(server, together):
    rounds, limit = 20, 3
    total, producer = CLIENTS * rounds * limit, server.client()
    for first in range(0, total, 20):
        post(producer, range(first, first + 20))

    held = together(lambda client, _: [m for _ in range(rounds) for m in claim(client, limit)])

    assert sorted(message["body"] for message in held) == list(range(total))
    expect(204, producer.post(f"{QUEUE}/claims"))


def test_a_client_that_has_just_posted_always_finds_a_message(server, together):
    rounds = 25

    def work(client, number):
        # Nobody claims more than they posted, so a message is free at every claim.
        for n in range(rounds):
            post(client, [number * rounds + n])
            [message] = claim(client, 1)
            expect(204, client.delete(message["href"]))
            yield message["body"]

    done = together(lambda client, number: list(work(client, number)))

    assert sorted(done) == list(range(CLIENTS * rounds))
    assert server.client().get(f"{QUEUE}/stats").json()["messages"]["total"] == 0


def test_released_messages_pass_to_one_holder_at_a_time(server, together):
    post(server.client(), range(CLIENTS))
    holders = {}

    def work(client, number):
        for _ in range(25):
            [message] = claim(client, 1)
            assert holders.setdefault(message["id"], number) == number
            href = f"{QUEUE}/claims/{message['href'].rpartition('=')[2]}"
            assert [m["id"] for m in expect(200, client.get(href))["messages"]] == [message["id"]]
            del holders[message["id"]]
            expect(204, client.delete(href))
        return []

    together(work)

    assert server.client().get(f"{QUEUE}/stats").json()["messages"]["free"] == CLIENTS


def test_each_submission_is_graded_once(together):
    rounds, queue = 15, "/checker/v1/queue/jobs"

    def work(client, number):
        for n in range(rounds):
            submission = {"type": "demo", "payload": number * rounds + n}
            expect(201, client.post(f"{queue}/submission", json=submission))
            [leased] = expect(201, client.post(f"{queue}/lease"))["submissions"]
            result = {"state": "SUCCESS", "result": {"by": number}, "lease": leased["lease"]}
            expect(204, client.patch(leased["url"], json=result))
            assert expect(200, client.get(leased["url"]))["result"] == {"by": number}
            yield leased["payload"]

    graded = together(lambda client, number: list(work(client, number)))

    assert sorted(graded) == list(range(CLIENTS * rounds))
