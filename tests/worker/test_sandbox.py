import pytest

from tests.support.workers import graded, write

LOOKER = """
    import os, socket
    from pathlib import Path

    def works(action):
        try:
            action()
        except OSError:
            return False
        return True

    def grade(job):
        seen = job.payload
        return {
            "own files": job.answer == b"mine" and works(Path("scratch").touch),
            "exposed": works(Path(seen["exposed"]).read_text),
            "other files": works(Path(seen["private"]).read_text),
            "changes grader": works(Path(__file__).with_name("new").touch),
            "server": works(lambda: socket.create_connection(("127.0.0.1", seen["port"])).close()),
            "worker": works(lambda: os.kill(seen["worker"], 0)),
        }
"""


@pytest.mark.parametrize("contained", [False, True])
def test_only_a_sandbox_keeps_a_job_from_files_network_and_processes(
    request, shared_server, client, queue, start_worker, tmp_path, contained
):
    grader = write(tmp_path / "grader/look.py", LOOKER)
    files = {name: str(write(tmp_path / name, "x")) for name in ("exposed", "private")}
    sandbox = ()
    if contained:
        request.getfixturevalue("bubblewrap")
        sandbox = ("--sandbox", "bubblewrap", "--expose", files["exposed"])
    worker = start_worker(shared_server, queue, "--function", f"{grader}:grade", *sandbox)
    port = int(shared_server.address.rpartition(":")[2])
    payload = {**files, "port": port, "worker": worker.process.pid}
    assert graded(client, queue, payload, files={"a": b"mine"}).result == {
        "own files": True,
        "exposed": True,
        **dict.fromkeys(["other files", "changes grader", "server", "worker"], not contained),
    }
    assert ("not contained" in worker.output) is not contained


def test_a_sandboxed_command_finds_its_script_and_keeps_its_limits(
    bubblewrap, shared_server, client, queue, start_worker, tmp_path
):
    write(tmp_path / "run.sh", "grep -q flood && yes; echo 1")
    start_worker(shared_server, queue, "--sandbox", "bubblewrap", "--", "sh", "./run.sh")
    assert graded(client, queue, "quiet").result == 1
    assert graded(client, queue, "flood").result["reason"] == "output_limit"


def test_any_prefix_wraps_a_job_and_its_own_failure_costs_nothing(
    shared_server, client, queue, start_worker, tmp_path
):
    wrapper = write(tmp_path / "wrap.sh", 'export WRAPPED="$1"; shift; exec "$@"')
    check = 'test "$WRAPPED/result.json" = "$CHECKERQ_RESULT" && echo true'
    worker = start_worker(
        shared_server, queue, "--sandbox", f"sh {wrapper} {{folder}}", "--", "sh", "-c", check
    )
    assert graded(client, queue).result is True
    working = wrapper.read_text()
    write(wrapper, "echo no namespaces left >&2; exit 1")
    sent = client.submit(queue, None)
    worker.says("Unhealthy worker: The sandbox did not start the job. no namespaces left")
    write(wrapper, working)
    ended = client.wait(sent.id, 60)
    assert (ended.result, ended.failures) == (True, 0)
