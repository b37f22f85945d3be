import json
import subprocess

import pytest

from tests.support.commands import Commands
from tests.support.server import CHECKERQ, environment
from tests.support.workers import write


@pytest.fixture
def checkerq(shared_server):
    return Commands(shared_server.url)


def test_it_prints_the_id_of_what_it_submitted(checkerq, client, queue, tmp_path):
    answer = write(tmp_path / "a.c", "int x;")
    printed = checkerq("submit", queue, answer, "--payload", "[1]", "--owner", "o1")
    sent = client.get(printed.strip())
    assert (sent.payload, sent.owner, sent.files[0].name) == ([1], "o1", "a.c")
    as_json = json.loads(checkerq("submit", queue, answer, "--problem", "p", "--json"))
    assert as_json["payload"] == {"student": "aW50IHg7", "problem": "p"}


def test_waiting_shows_place_progress_and_result_with_no_controls(shared_server, client, queue):
    command = [*CHECKERQ, "submit", queue, "--payload", "1", "--wait", "--url", shared_server.url]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment(), **pipes) as process:
        opening = process.stderr.readline() + process.stderr.readline()
        with client.lease(queue) as lease:
            lease.progress("TASK", "t\x1b[2J", "FAILED")
            lease.fail({"error": "bad\x9b"}, {"stderr.txt": b"oops\x07\n"})
        out, err = process.communicate()
    assert "Number 1 in line" in opening
    assert "  t\\x1b[2J: failed\n" in err
    assert err.endswith("oops\\x07\n")
    assert (process.returncode, out) == (1, 'ERROR\n{\n  "error": "bad\\x9b"\n}\n')


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["q"], 2, "Give a FILE"),
        (["q", "--payload", "{"], 2, "must be JSON"),
        (["q", __file__, __file__], 2, "names must differ"),
        (["q", "--problem", "p"], 2, "one FILE"),
        (["q*", __file__], 1, "must not hold *"),
    ],
)
def test_a_mistake_is_one_line(checkerq, arguments, status, words):
    assert words in checkerq.refusal("submit", *arguments, status=status)
