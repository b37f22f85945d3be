"""Problem types that other packages add. Entry points are read once a process."""

import asyncio
import threading
from unittest import mock

import pytest

from checkerq.errors import Invalid
from checkerq.grading import ProblemType
from tests.support import calls
from tests.support.calls import CHECKER_QUEUE, ok, refused
from tests.support.server import run

PLUGIN = """
from checkerq.errors import Invalid
from checkerq.grading import ProblemType

class Chess(ProblemType):
    payload_schema = {"type": "object", "required": ["move"]}

    def check_result(self, result):
        if result not in ("legal", "illegal"):
            raise Invalid("result must be legal or illegal.")
"""


@pytest.fixture
def install(tmp_path):
    """Lays out a package with one entry point, and returns the environment that finds it."""

    def install(target):
        info = tmp_path / "site" / "chess_type-1.0.dist-info"
        info.mkdir(parents=True)
        (info.parent / "chess_type.py").write_text(PLUGIN)
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: chess-type\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[checkerq.problem_types]\nChess = {target}\n")
        return {"PYTHONPATH": info.parent, "XDG_CACHE_HOME": tmp_path / "cache"}

    return install


def test_an_installed_type_checks_payloads_and_results(install, start_server):
    http = start_server(env=install("chess_type:Chess")).client()
    submit = f"{CHECKER_QUEUE}/submission"
    refused(http.post(submit, json={"type": "chess", "payload": {}}), 400, "payload.move")
    url = ok(http.post(submit, json={"type": "CHESS", "payload": {"move": "e4"}}), 201)["url"]
    ok(http.post(f"{CHECKER_QUEUE}/lease"), 201)
    refused(http.patch(url, json={"state": "SUCCESS", "result": "bold"}), 400, "legal or illegal")
    ok(http.patch(url, json={"state": "SUCCESS", "result": "legal"}), 204)


def test_a_type_that_cannot_be_loaded_stops_the_server_from_starting(install, tmp_path):
    ended = run("serve", "--bind", "127.0.0.1:0", env=install("chess_type:Missing"), cwd=tmp_path)
    assert ended.returncode != 0
    assert "'Chess' cannot be loaded" in ended.stderr
    assert "Traceback" not in ended.stderr


class Slow(ProblemType):
    def __init__(self):
        self.entered, self.go_on = threading.Semaphore(0), threading.Semaphore(0)

    def check_payload(self, value):
        self.entered.release()
        assert self.go_on.acquire(timeout=60)
        if value == "bad":
            raise Invalid("It is bad.")

    check_result = check_payload


async def test_a_slow_check_holds_up_neither_the_event_loop_nor_the_writer(make_api):
    api, other, slow = await make_api(), await make_api(), Slow()
    for node in (api.node, other.node):
        node.grading.leases._types._known["slow"] = slow

    async def beside_other_work(client, request):
        checked = asyncio.create_task(request)
        await asyncio.to_thread(slow.entered.acquire)
        await calls.submit(client, headers={"X-Project-Id": "other"})
        slow.go_on.release()
        return await checked

    held = await beside_other_work(api, calls.leased(api, type="slow"))
    # This node did not give the lease, so it must find out the type.
    refused(await beside_other_work(other, calls.succeed(other, held, "bad")), 400, "It is bad")
    with mock.patch.object(api.node.store, "change", wraps=api.node.store.change) as change:
        ok(await beside_other_work(api, calls.succeed(api, held)), 204)
    assert change.call_count == 1
