import pytest

from checkerq.errors import Unavailable
from tests.support.calls import CHECKER_QUEUE, QUEUE, refused
from tests.support.stores import sqlite_only

STATS = [f"{QUEUE}/stats", CHECKER_QUEUE]


def failing(error):
    async def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize(
    "path", ["/nowhere", "/v1.1/nowhere", f"{QUEUE}/nowhere", "/checker/v1/queues", "/%FF"]
)
@sqlite_only
async def test_an_unknown_route_is_a_json_404(api, path):
    refused(await api.get(path), 404)


@pytest.mark.parametrize("path", [f"{QUEUE}/claims", f"{CHECKER_QUEUE}/lease"])
@sqlite_only
async def test_a_wrong_method_is_told_the_right_one(api, path):
    reply = await api.get(path)
    refused(reply, 405, "POST")
    assert "POST" in reply.headers["Allow"]


@pytest.mark.parametrize("path", STATS)
async def test_storage_that_is_down_is_a_503_with_retry_after(api, monkeypatch, path):
    monkeypatch.setattr(
        api.node.store.directory, "get", failing(Unavailable("Storage did not answer."))
    )
    reply = await api.get(path)
    refused(reply, 503)
    assert int(reply.headers["Retry-After"]) > 0


@pytest.mark.parametrize("path", STATS)
@sqlite_only
async def test_a_bug_is_logged_and_not_shown(api, monkeypatch, caplog, path):
    monkeypatch.setattr(api.node.store.directory, "get", failing(RuntimeError("inner detail")))
    reply = await api.get(path)
    refused(reply, 500)
    assert "inner detail" not in reply.text
    assert "inner detail" in caplog.text
