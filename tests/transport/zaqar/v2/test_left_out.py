"""What checkerq does not do is refused, never accepted and ignored."""

import pytest
from falcon import WebSocketDisconnected
from falcon.testing import ASGIConductor

from tests.support.calls import ok, queue_names, refused
from tests.support.v2 import QUEUE, SUBSCRIPTIONS


async def test_topics_are_refused(api):
    for method in ("GET", "POST", "PUT", "PATCH", "DELETE"):
        for path in ("/v2/topics", "/v2/topics/news", "/v2/topics/news/subscriptions/1"):
            assert refused(await api.request(method, path), 400, "Topics")["code"] == "unsupported"


async def test_encryption_and_trusts_without_keystone_are_refused(api, receiver):
    trusting = {"subscriber": f"trust+{receiver.url}"}
    refused(await api.post(SUBSCRIPTIONS, json=trusting), 400, "trust+", "not supported")
    refused(await api.put(QUEUE, json={"_enable_encrypt_messages": True}), 400, "encrypt the disk")
    assert await queue_names(api) == []
    ok(await api.put(QUEUE, json={"_enable_encrypt_messages": False}), 201)


async def test_a_websocket_client_is_told_why_it_is_closed(api):
    conductor = ASGIConductor(api.node.app)
    async with conductor.simulate_ws("/", host="localhost", spec_version="2.3") as socket:
        with pytest.raises(WebSocketDisconnected):
            await socket.receive_text()
        assert socket.close_code == 4400
        assert "not supported" in socket.close_reason
