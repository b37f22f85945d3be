"""Problem types that other packages add. Entry points are read once a process."""

import pytest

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
