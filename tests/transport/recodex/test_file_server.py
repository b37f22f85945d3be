import hashlib
import io
import random
import zipfile
from contextlib import AsyncExitStack

import httpx
import pytest
from falcon import WebSocketDisconnected
from falcon.testing import ASGIConductor

from checkerq import config
from checkerq.config.settings import DAY
from checkerq.transport.recodex.frames import Eval
from checkerq.transport.recodex.web import create_app
from tests.support.recodex import LOGIN

LARGE = random.Random(1).randbytes(1_200_000)


class NoLifespan:
    async def process_startup(self, *_):
        pass


@pytest.fixture
async def make_files(api, jobs_on):
    async with AsyncExitStack() as stack:

        def make(**settings):
            given = {"files_password": LOGIN[1], **settings}
            loaded = config.load(None, {}, {f"recodex.{k}": v for k, v in given.items()})
            transport = httpx.ASGITransport(create_app(jobs_on(api), loaded, NoLifespan()))
            client = httpx.AsyncClient(transport=transport, base_url="http://localhost", auth=LOGIN)
            return stack.enter_async_context(client)

        yield make


@pytest.fixture
async def files(make_files):
    return await make_files()


@pytest.mark.parametrize("folder", ["", "s1/"])
async def test_a_submission_is_zipped_at_the_root_or_in_a_folder_for_old_workers(
    make_files, folder
):
    files = await (make_files(archive_folder=True) if folder else make_files())
    sent = {"job-config.yml": b"tasks: []", "src/úloha.bin": LARGE, "empty": b""}
    reply = await files.post("/submissions/s1", files=sent, data={"plain.txt": "field"})
    paths = {"archive_path": "/submission_archives/s1.zip", "result_path": "/results/s1.zip"}
    assert reply.json() == paths
    archive = zipfile.ZipFile(io.BytesIO((await files.get(paths["archive_path"])).content))
    expected = {folder + name: data for name, data in (sent | {"plain.txt": b"field"}).items()}
    expected |= {folder: b""} if folder else {}
    assert {name: archive.read(name) for name in archive.namelist()} == expected


async def test_no_path_can_leave_the_archive(files):
    for path in ("../x", "a/../../x", "/x", "a\\..\\x", "C:x", "a//x", "a/", ".. /x", "", "ok/x"):
        reply = await files.post("/submissions/s1", data={"ok": "", path: "data"})
        assert reply.status_code == 400, path
    for name in ("%2E%2E", "a%2Fb", ".hidden", "x" * 129):
        assert (await files.post(f"/submissions/{name}", data={"a": "b"})).status_code == 400
    assert (await files.post("/submissions/s1", files={"../x": b""})).status_code == 400
    assert (await files.get("/submission_archives/s1.zip")).status_code == 404


async def test_tasks_are_named_by_sha1_and_outlast_results(files, api, clock):
    name = hashlib.sha1(LARGE).hexdigest()
    reply = await files.post("/tasks", files={"in.txt": LARGE, "same.txt": LARGE})
    paths = dict.fromkeys(("in.txt", "same.txt"), f"/tasks/{name}")
    assert reply.json() == {"result": "OK", "files": paths}
    await files.put("/results/s1.zip", content=LARGE)
    assert (await files.put("/results/s1.zip", content=b"again")).json() == {"result": "OK"}
    assert (await api.node.store.usage("default", True)).bytes < 1.5 * len(LARGE)

    async def after(days):
        clock.advance(days * DAY)
        while await api.node.store.sweep():
            pass
        return await files.get("/results/s1.zip")

    assert (await after(20)).content == b"again"
    assert (await after(3650)).status_code == 404
    for route in ("tasks", "exercises"):
        assert (await files.get(f"/{route}/{name}")).content == LARGE


async def test_every_route_needs_the_login(files, make_files):
    off = await make_files(files_password="")
    for route in (
        "POST /submissions/a",
        "GET /submission_archives/a.zip",
        "PUT /results/a.zip",
        "GET /results/a.zip",
        "POST /tasks",
        "GET /tasks/a",
        "GET /exercises/a",
    ):
        for auth in (None, (LOGIN[0], "wrong"), ("other", LOGIN[1])):
            reply = await files.request(*route.split(), auth=auth)
            assert (reply.status_code, reply.headers["www-authenticate"][:5]) == (401, "Basic")
        assert (await off.request(*route.split(), auth=(LOGIN[0], ""))).status_code == 403
        from_page = await files.request(*route.split(), headers={"Origin": "http://localhost:1"})
        assert from_page.status_code == 403


async def test_uploads_over_the_limits_are_refused_and_not_kept(make_files):
    files = await make_files(max_files=1, max_file_bytes=10)
    assert (await files.put("/results/a.zip", content=b"x" * 11)).status_code == 413
    assert (await files.get("/results/a.zip")).status_code == 404
    assert (await files.post("/tasks", files={"a": b"x" * 11})).status_code == 413
    assert (await files.post("/tasks", files={"a": b"", "b": b""})).status_code == 413
    assert (await files.post("/tasks", files={"a": b"x" * 10})).status_code == 200


async def test_head_gives_a_files_size_without_its_content(files):
    await files.put("/results/s1.zip", content=LARGE)
    reply = await files.head("/results/s1.zip")
    assert (reply.status_code, reply.headers["Content-Length"]) == (200, str(len(LARGE)))
    assert reply.content == b""


async def test_the_monitor_answers_on_any_path_even_one_of_the_file_servers(api, jobs_on):
    jobs = jobs_on(api)
    await jobs.submit(Eval("job", (), "archive", "result"))
    await jobs.grading.submissions.cancel(jobs.key, (await jobs.find("job")).id)
    conductor = ASGIConductor(create_app(jobs, config.load(None, {}, {}), NoLifespan()))
    for path in ("/", "/ws", "/recodex/ws/", "/tasks"):
        async with conductor.simulate_ws(path) as socket:
            await socket.send_text("job")
            assert await socket.receive_json() == {"command": "FAILED"}
            assert await socket.receive_json() == {"command": "FINISHED"}
            with pytest.raises(WebSocketDisconnected):
                await socket.receive_json()
