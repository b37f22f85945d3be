import io
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from checkerq.client import Client, Refused, Unreachable
from tests.support.proxy import LOST_REPLY, PAGES, proxy_to
from tests.support.server import until

BUSY = (503, b"")


@pytest.fixture
def relay(shared_server):
    with proxy_to(shared_server) as relay, Client(relay.url) as relay.client:
        yield relay


@pytest.mark.parametrize("files", [None, {"a.txt": b"a", "b.txt": io.BytesIO(b"b")}])
def test_a_submission_whose_reply_was_lost_is_made_once(relay, client, queue, files):
    relay.faults["POST"] = [BUSY, LOST_REPLY]
    sent = relay.client.submit(queue, 1, files=files)
    assert not relay.faults["POST"]
    with client.lease(queue) as lease:
        assert lease.submission.id == sent.id
        assert client.lease(queue, wait=0) is None


def test_a_result_whose_reply_was_lost_counts_as_delivered(relay, client, queue):
    sent = client.submit(queue, 1)
    with relay.client.lease(queue, heartbeat=300) as lease:
        relay.faults["PATCH"] = [LOST_REPLY]
        lease.succeed({"score": 1}, {"out": b"x"})
    assert relay.faults == {"PATCH": []}
    assert (lease.lost, client.get(sent.id).result) == (None, {"score": 1})


def test_a_heartbeat_that_overtakes_a_results_reply_does_not_lose_the_lease(
    client, queue, monkeypatch
):
    client.submit(queue, 1)
    with client.lease(queue) as lease:
        update = lease._update
        monkeypatch.setattr(lease, "_update", lambda *sent: (update(*sent), lease.renew()))
        lease.succeed(1)
    assert lease.lost is None


def test_after_an_outage_a_client_does_not_lease_its_own_work_again(relay, client, queue):
    sent, relay.always = client.submit(queue, 1), {"/heartbeat": BUSY}
    with relay.client.lease(queue, heartbeat=1) as lease:
        until(lambda: client.get(sent.id).state == "PENDING")
        relay.always = {}
        assert relay.client.lease(queue, wait=0) is None
        lease.succeed(1)


def test_a_long_poll_that_takes_the_clients_own_work_continues_the_lease(relay, client, queue):
    sent = client.submit(queue, 1)
    with relay.client.lease(queue, heartbeat=2) as lease, ThreadPoolExecutor() as pool:
        poll = pool.submit(relay.client.lease, queue, wait=60)
        until(lambda: sum("/lease" in line for line in relay.seen) == 2)
        relay.always = {"/heartbeat": BUSY}
        until(lambda: (now := client.get(sent.id)).attempts and now.state == "LEASED")
        relay.always = {}
        lease.succeed("first run", {"log": io.BytesIO(b"kept")})
        following = client.submit(queue, 2)
        with poll.result() as second:
            assert second.submission.id == following.id
    assert client.get(sent.id).result == "first run"
    assert client.download(client.get(sent.id).result_files[0]) == b"kept"


def test_whatever_is_not_checkerqs_own_refusal_is_retried(relay, client, queue, monkeypatch):
    monkeypatch.setattr("checkerq.client.connection._LONGEST_PAUSE", 0)

    def despite_pages(part, call, *arguments, **options):
        relay.faults[part] = list(PAGES)
        answer = call(*arguments, **options)
        assert not relay.faults[part]
        return answer

    sent = client.submit(queue, 1, files={"a": b"content"})
    assert despite_pages("GET /checker/v1", relay.client.get, sent.id).id == sent.id
    assert despite_pages("/submission/", relay.client.get, sent.id).id == sent.id
    with despite_pages("/lease", relay.client.lease, queue, heartbeat=300) as lease:
        [file] = lease.submission.files
        assert despite_pages("/file/", relay.client.download, file) == b"content"
        despite_pages("/heartbeat", lease.renew)
        despite_pages("PATCH", lease.succeed, 7)
    assert client.get(sent.id).result == 7
    other = despite_pages("POST /checker/v1/queue", relay.client.submit, queue, 2)
    despite_pages("DELETE", relay.client.cancel, other.id)
    assert client.get(other.id).reason == "cancelled"


def test_a_wrong_url_ends_with_its_cause(relay):
    with Client(f"{relay.url}/typo") as client, pytest.raises(Refused, match="no such route"):
        client.get("x")
    relay.always = {"GET": (302, b"")}
    with Client(relay.url, retry_for=0) as client, pytest.raises(Unreachable) as failure:
        client.get("x")
    assert str(failure.value).endswith("checkerq does. It redirects to https://login.invalid.")


def test_a_long_lease_is_renewed_at_once(relay, client, queue):
    client.submit(queue, 1)
    with relay.client.lease(queue, heartbeat=300):
        until(lambda: any("/heartbeat" in line for line in relay.seen), 30)


def test_pauses_grow_to_a_bound_and_end_in_an_error_without_the_password(monkeypatch):
    pauses = []
    monkeypatch.setattr("checkerq.client.connection.time", FakeTime(pauses))
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        url = f"http://me:hunter2@127.0.0.1:{silent.getsockname()[1]}"
        with Client(url, retry_for=100) as client, pytest.raises(Unreachable) as failure:
            client.get("x")
    assert "hunter2" not in str(failure.value)
    assert pauses[0] <= 0.1
    assert 2.5 <= max(pauses) <= 5
    assert sum(pauses) == pytest.approx(100)


class FakeTime:
    def __init__(self, pauses):
        self.sleep, self.monotonic = pauses.append, lambda: sum(pauses)
