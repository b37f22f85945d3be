import hashlib
import random

import httpx
import pytest
from falcon.testing import ASGIResponseEventCollector, create_scope

from checkerq.core.blobs import Blobs
from checkerq.core.uploads import CHUNK_BYTES
from checkerq.grading import view
from checkerq.model import QueueKey
from tests.support import calls
from tests.support.calls import DAY, ok, refused
from tests.support.uploads import downloaded, encoded, multipart, upload

FILES = {
    "résumé 日本.py": random.Random(0).randbytes(CHUNK_BYTES + 1),
    "src/../a+b%20#?.html": b"<script>\r\n--",
    "..": b"",
}
RESULT = {"state": "SUCCESS", "result": "fine"}


@pytest.mark.parametrize("form", ["multipart", "base64"])
async def test_files_reach_the_checker_and_its_own_reach_the_producer(api, receiver, form):
    if form == "multipart":
        ok(await upload(api, FILES, callback=receiver.url), 201)
        report = {"files": multipart(RESULT, {"log": b"ran"})}
    else:
        await calls.submit(api, files=encoded(FILES), callback=receiver.url)
        report = {"json": RESULT | {"result_files": encoded({"log": b"ran"})}}
    (leased,) = await calls.lease(api)
    assert await downloaded(api, leased["files"]) == FILES
    described = [(len(data), hashlib.sha256(data).hexdigest()) for data in FILES.values()]
    assert [(file["size"], file["sha256"]) for file in leased["files"]] == described

    ok(await api.patch(leased["url"], **report), 204)
    (callback,) = await receiver.has(1)
    assert await downloaded(api, callback.json["result_files"]) == {"log": b"ran"}


async def test_a_put_that_echoes_result_files_is_a_second_result(api):
    leased = await calls.leased(api)
    ok(await calls.succeed(api, leased, result_files=encoded({"log": b"ran"})), 204)
    echo = await calls.read(api, leased)
    assert refused(await api.put(leased["url"], json=echo), 409)["same_result"]


async def test_a_link_needs_no_login_on_any_node_until_it_expires(api, make_api, clock):
    submission = ok(await upload(api, {"a": b"1"}), 201)
    guarded = await make_api({"auth": ["accounts"]})
    guarded.headers.clear()
    refused(await guarded.get(submission["url"]), 401)
    clock.advance(DAY - 1)
    assert await downloaded(guarded, submission["files"]) == {"a": b"1"}
    clock.advance(1)
    assert refused(await guarded.get(submission["files"][0]["url"]), 403)["code"] == "link_expired"
    assert await downloaded(guarded, (await calls.read(api, submission))["files"]) == {"a": b"1"}


async def test_an_altered_link_is_refused(api):
    files = ok(await upload(api, {"a": b"1", "b": b"2"}), 201)["files"]
    link, other = (httpx.URL(file["url"]) for file in files)
    for altered in (
        link.copy_with(query=None),
        link.copy_with(path=other.path),
        link.copy_set_param("project", "other"),
        link.copy_set_param("expires", int(link.params["expires"]) + 1),
        link.copy_set_param("signature", "é"),
    ):
        assert refused(await api.get(altered), 403)["code"] == "bad_signature"


def test_a_file_is_always_a_download(server):
    http, page = server.client(), b"<script></script>" * 40_000
    body = {"type": "essay", "payload": 1, "files": encoded({'a/"\r\né.html': page})}
    (file,) = ok(http.post(f"{calls.CHECKER_QUEUE}/submission", json=body), 201)["files"]
    for method, content in (("HEAD", b""), ("GET", page)):
        reply = http.request(method, file["url"], headers={"Accept": "text/html"})
        assert reply.content == content
        assert reply.headers["Content-Length"] == str(len(page))
        assert reply.headers["Content-Type"] == "application/octet-stream"
        assert reply.headers["X-Content-Type-Options"] == "nosniff"
        saved_as = "attachment; filename*=UTF-8''%22%0D%0A%C3%A9.html"
        assert reply.headers["Content-Disposition"] == saved_as


async def test_the_count_and_size_of_files_are_limited(make_api):
    api = await make_api({"grading.max_files": 2, "grading.max_file_bytes": 10})
    leased = await calls.leased(api, files=encoded(dict.fromkeys("ab", bytes(10))))
    for files, words in ((dict.fromkeys("abc", b""), "2 files"), ({"a": bytes(11)}, "10 bytes")):
        refused(await upload(api, files), 413, words)
        refused(await calls.succeed(api, leased, result_files=encoded(files)), 413, words)
    assert await calls.length(api) == 0
    ok(await calls.succeed(api, leased), 204)


async def test_a_multipart_body_needs_its_document(api):
    reply = await api.post(f"{calls.CHECKER_QUEUE}/submission", files={"a": b"1"})
    refused(reply, 400, "part named submission")


async def test_a_link_that_an_earlier_release_made_still_works(api):
    sent = ok(await upload(api, {"a": b"1"}), 201)
    (message,) = await api.node.store.get(QueueKey("default", "jobs"), [sent["id"]])
    (file,) = view.files_of(message)
    query = await api.node.grading.links.signed(message, "file", file.id)
    assert (await api.get(f"/checker/v1/file/{message.id}/{file.id}/a?{query}")).content == b"1"


async def test_a_download_stops_reading_storage_when_its_reader_goes(api, monkeypatch):
    (file,) = ok(await upload(api, {"a": bytes(8 * CHUNK_BYTES)}), 201)["files"]
    reads, get, url = [], Blobs.get, httpx.URL(file["url"])
    monkeypatch.setattr(Blobs, "get", lambda self, name: reads.append(name) or get(self, name))
    scope = create_scope(url.path, url.query.decode(), host="localhost", scheme="http")
    scope |= {
        "raw_path": url.path.encode(),
        "client": ("127.0.0.1", 1),
        "server": ("localhost", 80),
    }
    events = iter([{"type": "http.request"}])

    async def receive():
        return next(events, {"type": "http.disconnect"})

    await api.node(scope, receive, ASGIResponseEventCollector())
    assert len(reads) == 2
