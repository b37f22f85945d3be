"""A finished grade outlasts a full disk at the server, and a proxy's limit on size."""

import json

import pytest

from checkerq.client import Client
from checkerq.worker import results
from checkerq.worker.faults import Interrupted
from tests.support.proxy import proxy_to

TOO_LARGE = (413, b"<h1>Request Entity Too Large</h1>")


@pytest.fixture
def deliver(shared_server, client, queue, monkeypatch):
    monkeypatch.setattr(results, "_PAUSE_FOR_PROXY", 0)

    def deliver(outcome, replies):
        sent = client.submit(queue, None)
        with proxy_to(shared_server) as proxy, Client(proxy.url, retry_for=0) as checker:
            lease = checker.lease(queue, heartbeat=60)
            proxy.faults["PATCH"] = replies
            results.deliver(lease, outcome)
        return client.get(sent.id)

    return deliver


@pytest.mark.parametrize("code", ["storage_full", "spool_unavailable"])
def test_a_grade_waits_for_a_full_disk_and_loses_only_its_files(deliver, code):
    full = {"title": "Service Unavailable", "description": "It is full.", "code": code}
    outcome = results.Outcome(1, private=2, files={"stdout.txt": b"text"})
    ended = deliver(outcome, [(503, json.dumps(full).encode())] * 40)
    assert (ended.state, ended.result, ended.private, ended.failures) == ("SUCCESS", 1, 2, 0)
    assert not ended.result_files


def test_a_grade_waits_for_a_proxys_limit_to_be_raised(deliver):
    ended = deliver(results.Outcome(1), [TOO_LARGE] * 3)
    assert (ended.state, ended.result) == ("SUCCESS", 1)


def test_a_proxys_limit_that_stays_is_not_blamed_on_the_result(deliver):
    with pytest.raises(Interrupted, match="proxy"):
        deliver(results.Outcome(1), [TOO_LARGE] * 20)
