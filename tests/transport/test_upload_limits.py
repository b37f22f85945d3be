"""How large files and results may be, and how soon one that is too large is refused."""

import asyncio
import base64
import json
import shutil
import tempfile
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

from checkerq import config, memory
from checkerq.core.uploads import IN_MEMORY_BYTES, Spool, spool_folder
from tests.support import calls
from tests.support import lms as xq
from tests.support.calls import CHECKER_QUEUE, QUEUE, ok, refused
from tests.support.stores import sqlite_only
from tests.support.uploads import downloaded, encoded, multipart, upload

SUBMIT, CHECK = f"{CHECKER_QUEUE}/submission", "/checker/v1/upload-check"
LMS, MULTIPART = "http://127.0.0.1/never-graded", "multipart/form-data; boundary=B"
MB = 1 << 20


async def announce(api, size, path=SUBMIT):
    """Announces a body of this size. A server that read it would find it malformed."""

    async def body():
        yield b"--B\r\n"

    headers = {"Content-Type": MULTIPART, "Content-Length": str(size)}
    return await api.post(path, content=body(), headers=headers)


async def test_a_queue_lowers_the_limits_for_its_submissions_by_every_path(api):
    ok(await api.put(QUEUE, json={"_max_files": 2}), 201)
    ok(await api.patch(CHECKER_QUEUE, json={"max_file_bytes": 10, "max_total_file_bytes": 15}), 204)
    for sizes, words in (
        (dict.fromkeys("abc", 0), "2 files"),
        ({"a": 11}, "at most 10 bytes"),
        ({"a": 8, "b": 8}, "15 bytes together"),
    ):
        files = {name: bytes(size) for name, size in sizes.items()}
        refused(await upload(api, files), 413, words)
        body = {"type": "essay", "payload": 1, "files": encoded(files)}
        refused(await api.post(SUBMIT, json=body), 413, words)
        refused(await api.post(CHECK, json={"queue": "jobs", "files": sizes}), 413, words)
        assert words in (await xq.try_submit(api, LMS, files=files))[1]
    leased = await calls.leased(api, files=encoded({"a": bytes(10), "b": bytes(5)}))
    ok(await calls.succeed(api, leased, result_files=encoded({"log": bytes(100)})), 204)


async def test_a_queue_cannot_raise_a_limit(api, make_api):
    refused(await api.patch(CHECKER_QUEUE, json={"max_files": 1001}), 400, "max_files")
    refused(await api.put(QUEUE, json={"_max_file_bytes": 513 * MB}), 400, "max_file_bytes")
    ok(await api.patch(CHECKER_QUEUE, json={"max_file_bytes": 100}), 204)
    stricter = await make_api({"grading.max_file_bytes": 10})
    shown = ok(await stricter.get(f"{CHECKER_QUEUE}?detailed=true"))["settings"]
    assert shown["max_file_bytes"] == 10


@sqlite_only
async def test_the_announced_length_is_enough_for_a_refusal(api, make_api, clock):
    refused(await announce(api, 1100 * MB), 413, 1024 * MB)
    limited = await make_api({"quotas.bytes": MB})
    refused(await announce(limited, 100 * MB), 413, "quota")
    ok(await upload(limited, {"a": bytes(MB // 2)}), 201)
    clock.advance(10)
    refused(await limited.post(CHECK, json={"queue": "jobs", "files": {"a": MB}}), 429, "quota")
    ok(await limited.post(CHECK, json={"files": {"a result's": 100 * MB}}), 204)


async def test_large_uploads_leave_room_on_the_disk(api, monkeypatch):
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: SimpleNamespace(total=1000 * MB, free=300 * MB)
    )
    for reply in (
        await announce(api, 50 * MB),
        await api.post(CHECK, json={"files": {"a": 50 * MB}}),
    ):
        assert refused(reply, 503, "No space")["code"] == "spool_unavailable"
    ok(await upload(api, {"a": b"1"}), 201)


@pytest.fixture
def full_spool(monkeypatch):
    if not Path("/dev/full").exists():
        pytest.skip("it needs a disk that is always full")
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: Path("/dev/full").open("w+b"))  # noqa: SIM115


@sqlite_only
async def test_a_result_with_small_files_needs_no_room_in_the_spool(api, full_spool):
    url = (await calls.submit(api))["url"]
    ok(await api.post(f"{calls.CHECKER_QUEUE}/lease"), 201)
    files = {"stdout.txt": b"o" * 50_000, "stderr.txt": b"e"}
    fields = {"submission": '{"state": "SUCCESS", "result": 1}'}
    ok(await api.patch(url, data=fields, files=files), 204)
    stored = ok(await api.get(url))["result_files"]
    assert {file["name"]: (await api.get(file["url"])).content for file in stored} == files


async def test_a_large_body_for_a_push_grader_stays_in_memory_if_the_spool_is_full(full_spool):
    with closing(Spool()) as spool:
        assert await spool.offload(bytes(MB)) == bytes(MB)


@pytest.mark.parametrize("size", [IN_MEMORY_BYTES + 1, MB])
@sqlite_only
async def test_a_full_spool_is_a_503(api, full_spool, size):
    reply = await upload(api, {"a": bytes(size)})
    refused(reply, 503, "No space")
    assert (reply.headers["Retry-After"], await calls.length(api)) == ("1", 0)


def test_uploads_wait_beside_the_data_unless_another_folder_is_set(tmp_path):
    for settings, folder in (({}, tmp_path / "data"), ({"spool": str(tmp_path)}, tmp_path)):
        loaded = config.load(None, {}, {"data": str(tmp_path / "data"), **settings})
        assert spool_folder(loaded) == folder


@sqlite_only
async def test_a_large_field_is_reserved_only_when_the_whole_body_has_arrived(api, monkeypatch):
    order, grow = [], memory.Reservation.grow
    monkeypatch.setattr(memory.Reservation, "grow", lambda r, n: order.append(n) or grow(r, n))
    files = multipart({"type": "essay", "payload": "x" * MB}, {"a": bytes(MB)})
    request = api.build_request("POST", SUBMIT, files=files)

    async def body():
        for piece in request.stream:
            yield piece
        order.append("arrived")

    sent = ok(await api.post(SUBMIT, content=body(), headers=request.headers), 201)
    assert (order[0], order[1] > MB, sent["payload"]) == ("arrived", True, "x" * MB)


@pytest.mark.parametrize("path", ["json", "multipart", "xqueue"])
async def test_a_result_has_the_same_limit_by_every_path(make_api, path):
    api = await make_api({"grading.max_result_bytes": 1000})
    await calls.submit(api)
    job = await xq.pull(api) if path == "xqueue" else (await calls.lease(api))[0]

    async def accepted(size):
        result = '"' * 400 + "x" * (size - 802)
        assert len(json.dumps(result)) == size
        if path == "xqueue":
            return (await xq.put_result(api, job, json.dumps(result)))[0] == 0
        update = {"state": "SUCCESS", "result": result, "lease": job["lease"]}
        body = {"json": update} if path == "json" else {"files": multipart(update, {"log": b"1"})}
        return (await api.patch(job["url"], **body)).status_code == 204

    assert (await accepted(1001), await accepted(1000)) == (False, True)


async def test_a_lone_file_that_is_too_large_for_a_payload_is_only_linked(make_api):
    api = await make_api({"grading.max_submission_bytes": 1000})
    for size, inlined in ((1000, 1000), (1001, 0)):
        await xq.submit(api, LMS, xq.answer(""), files={"a": bytes(size)})
        (leased,) = await calls.lease(api)
        assert base64.b64decode(leased["payload"]["student"]) == bytes(inlined)
        assert await downloaded(api, leased["files"]) == {"a": bytes(size)}


async def test_lone_files_count_towards_the_size_of_a_lease(api, monkeypatch):
    monkeypatch.setattr("checkerq.transport.checker.leases._MAX_INLINED_BYTES", 200)
    for number in range(3):
        await xq.submit(api, f"{LMS}/{number}", xq.answer(""), files={"a": bytes(100)})
    assert len(await calls.lease(api, count=3)) == 2
    assert [left["failures"] for left in await calls.lease(api, count=3)] == [0]


@sqlite_only
async def test_xqueue_stops_reading_a_refused_body_that_never_ends(make_api):
    api = await make_api({"read_timeout": 1})

    async def endless():
        while True:
            yield b"x"
            await asyncio.sleep(0.05)

    headers = {"Content-Type": MULTIPART, "Content-Length": str(1 << 40)}
    reply = await api.post("/xqueue/submit/", content=endless(), headers=headers)
    assert (xq.envelope(reply)[0], reply.headers["Connection"]) == (1, "close")
