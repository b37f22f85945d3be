import json
import os
import signal

import pytest

from tests.support.server import until
from tests.support.stores import sqlite_only


@pytest.mark.parametrize("path", ["/v2/ping", "/nowhere", "/v2/queues?limit=0", "/xqueue/submit/"])
@sqlite_only
async def test_every_reply_has_an_id_of_its_own(api, path):
    ids = {(await api.get(path)).headers["X-Request-Id"] for _ in range(3)}
    assert len(ids) == 3


@pytest.mark.parametrize(
    ("given", "kept"), [("lb-12:3.a_b", True), ("a b", False), ("x" * 129, False)]
)
@sqlite_only
async def test_a_callers_id_is_kept_only_if_it_is_plain(api, given, kept):
    reply = await api.get("/v2/ping", headers={"X-Request-Id": given})
    assert (reply.headers["X-Request-Id"] == given) is kept


def logged(server, request_id):
    return until(lambda: [line for line in server.output.splitlines() if request_id in line])


def test_text_lines_carry_the_id_and_leave_out_the_query(start_server):
    server = start_server(env={"CHECKERQ_ACCESS_LOG": "true"})
    request_id = server.client().get("/v2/ping?signature=hidden").headers["X-Request-Id"]
    (line,) = logged(server, request_id)
    assert f" INFO [{request_id}] GET '/v2/ping' 204 " in line
    assert "hidden" not in server.output


def test_json_lines_have_fields_and_gunicorns_lines_are_json_too(start_server):
    server = start_server("--log-format", "json", env={"CHECKERQ_ACCESS_LOG": "true"})
    request_id = server.client().get("/nowhere").headers["X-Request-Id"]
    line = json.loads(logged(server, request_id)[0])
    assert (line["request_id"], line["path"], line["status"]) == (request_id, "/nowhere", 404)

    os.kill(line["pid"], signal.SIGKILL)
    assert json.loads(logged(server, "SIGKILL")[0])["logger"] == "gunicorn.error"


def test_requests_are_not_logged_unless_asked(start_server):
    server = start_server()
    request_id = server.client().get("/v2/ping").headers["X-Request-Id"]
    assert server.stop() == 0
    assert request_id not in server.output
