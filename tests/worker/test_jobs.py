"""What one job is given, and what each way of ending makes of its submission."""

import subprocess
import sys
import uuid
from functools import partial
from pathlib import Path

import pytest

from checkerq.client import Client, Event
from tests.support.server import until
from tests.support.workers import graded, is_running, output_of, workers_in, write

GRADER = """
    import json, os, subprocess, sys, threading, time
    from checkerq.worker import TryAgain

    def grade(job):
        scope = {**globals(), "job": job, "result": None}
        exec(job.answer if job.type == "coderesponse" else job.payload, scope)
        return scope["result"]
"""
LIMITS = ("--memory-limit", "200M", "--file-limit", "1M", "--time-limit", 30)
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux offers this")


@pytest.fixture(scope="module")
def pool(shared_server, tmp_path_factory):
    """One worker for Python and one for the shell, each running the code that it is sent."""
    folder, name = tmp_path_factory.mktemp("jobs"), uuid.uuid4().hex
    write(folder / "grader.py", GRADER)
    write(folder / "run.sh", ". ./job.sh")
    secrets = {"CHECKERQ_KEY": "s3cret", "CLOUD_TOKEN": "s3cret", "COURSE": "cs101"}
    with workers_in(folder) as start:
        python = (f"{name}/python", "--function", "grader:grade", "--env", "COURSE", *LIMITS)
        shell = (f"{name}/shell", *LIMITS, "--", "sh", "./run.sh")
        workers = [start(shared_server, *python, env=secrets), start(shared_server, *shell)]
        yield name, workers


@pytest.fixture
def python(pool, client):
    return partial(graded, client, f"{pool[0]}/python")


@pytest.fixture
def shell(pool, client):
    return lambda script, payload=None: graded(
        client, f"{pool[0]}/shell", payload, files={"job.sh": script.encode()}
    )


def test_a_wrong_answer_is_a_success_with_its_output_and_progress(python, client):
    ended = python(
        "print('out'); print('err', file=sys.stderr); job.task('a\\nb', 'FAILED')\n"
        "threading.Thread(target=time.sleep, args=[600]).start()\n"
        "result = {'score': 0, 'owner': job.owner}",
        owner="o1",
    )
    assert (ended.state, ended.result) == ("SUCCESS", {"score": 0, "owner": "o1"})
    assert output_of(client, ended) == {"stdout.txt": b"out\n", "stderr.txt": b"err\n"}
    *events, _ = client.follow(ended.id)
    assert [e.command for e in events] == ["DOWNLOADED", "STARTED", "TASK", "ENDED", "FINISHED"]
    assert events[2] == Event(command="TASK", task_id="a b", task_state="FAILED")


@pytest.mark.parametrize(
    ("code", "reason", "words"),
    [
        ("1 / 0", "exception", "ZeroDivisionError"),
        ("sys.exit(0)", "exception", "SystemExit"),
        ("print(1); os._exit(0)", "no_result", "without giving a result"),
        ("result = None", "no_result", "without giving a result"),
        ("result = {'score': float('nan')}", "bad_result", "holds NaN"),
        ("result = {1}", "bad_result", "holds a set"),
        ("open('big', 'wb').write(bytes(2**21))", "exception", "File too large"),
        pytest.param("bytearray(2**29)", "memory_limit", "out of memory", marks=linux_only),
    ],
)
def test_a_broken_grader_is_an_error_and_never_a_grade(python, code, reason, words):
    ended = python(code)
    assert (ended.state, ended.result["reason"], ended.failures) == ("ERROR", reason, 0)
    assert words in ended.result["error"]


def test_a_result_that_the_server_refuses_is_an_error(python):
    ended = python({"student": "cmVzdWx0ID0gMQ==", "problem": ""}, type="coderesponse")
    assert (ended.state, ended.result["reason"]) == ("ERROR", "bad_result")
    assert "server refused" in ended.result["error"]


@pytest.mark.parametrize(
    ("code", "words", "free"),
    [
        ("raise TryAgain('database down')", "database down", 0),
        ("os.kill(os.getppid(), 9); time.sleep(600)", "watched the job has died", 2),
        ("os.kill(os.getpid(), 9)", "stopped from outside", 2),
        ("raise OSError(28, 'No space left')", "No space left", 2),
    ],
)
def test_trouble_is_retried_until_the_attempts_run_out(python, pool, code, words, free):
    ended = python(code)
    assert (ended.state, ended.reason, ended.result) == ("EXPIRED", "attempts", None)
    assert [attempt.ending for attempt in ended.attempts] == ["released"] * free + ["failed"] * 3
    assert all(words in attempt.error for attempt in ended.attempts[free:])
    until(lambda: not pool[1][0].job_folders)


def test_a_job_has_its_own_group_and_only_the_variables_it_was_given(python, pool):
    found = python("result = [dict(os.environ), os.getpgid(0) == os.getpid(), os.getcwd()]").result
    variables, leads_group, folder = found
    assert "s3cret" not in str(variables)
    assert (variables["COURSE"], leads_group) == ("cs101", True)
    assert Path(folder).is_relative_to(pool[1][0].scratch.resolve())
    assert not Path(folder).parent.exists()


def test_files_are_saved_under_safe_names_and_shadow_no_module(python, client):
    saved_as = {
        "json.py": "json.py",
        "src/main.c": "src/main.c",
        "../../up": "up",
        "/root/abs": "root/abs",
        "..\\up": "2_up",
        "-rf": "_rf",
        ".eslintrc.json": ".eslintrc.json",
        "$(a b);": "_(a b)_",
        "..": "file",
        "json.py/x": "2_json.py/x",
        "é" * 200 + ".py": "é" * 126 + ".py",
    }
    code = "result = {p.read_text(): os.path.relpath(p) for p in job.files.values()}"
    ended = python(code, files={name: name.encode() for name in saved_as})
    assert ended.result.keys() == saved_as.keys()
    assert sorted(ended.result.values()) == sorted(saved_as.values())
    notes = output_of(client, ended)["worker-notes.txt"].decode()
    assert "The file '-rf' was saved as '_rf'." in notes
    assert notes.count("\n") == sum(name != place for name, place in saved_as.items())


@linux_only
def test_nothing_is_left_of_a_job_that_detached_and_dug_in(python, pool):
    ended = python(
        "result = subprocess.Popen(['sleep', '600'], start_new_session=True).pid\n"
        "for _ in range(1200): os.mkdir('d'); os.chdir('d')\n"
        "os.chmod('..', 0)"
    )
    assert not is_running(ended.result)
    assert not pool[1][0].job_folders


def test_a_command_reads_the_payload_and_answers_on_stdout_or_in_the_file(shell, client):
    assert shell("cat", {"a": [1]}).result == {"a": [1]}
    ended = shell('echo noise; echo "SKIPPED t" >>$CHECKERQ_PROGRESS; echo 7 >$CHECKERQ_RESULT')
    assert (ended.result, output_of(client, ended)) == (7, {"stdout.txt": b"noise\n"})
    assert Event(command="TASK", task_id="t", task_state="SKIPPED") in client.follow(ended.id)


@pytest.mark.parametrize(
    ("script", "reason", "words"),
    [
        ("echo 0; echo no compiler >&2; exit 3", "crashed", "status 3. no compiler"),
        ("echo passed", "bad_result", "not JSON"),
        ("head -c 7000000 /dev/zero", "bad_result", "too large: 7000000 bytes"),
        ("echo 1; echo NaN >$CHECKERQ_PRIVATE", "bad_result", "private result is not JSON"),
        ("true", "no_result", "without giving"),
        ("exec head -c 2000000 /dev/zero >big", "file_limit", "over 1048576 bytes"),
        ('echo 1 >one; ln -s "$PWD/one" $CHECKERQ_RESULT', "bad_result", "plain file"),
        ("mkfifo $CHECKERQ_RESULT", "bad_result", "plain file"),
    ],
)
def test_a_command_that_gives_no_clean_result_is_an_error(shell, script, reason, words):
    ended = shell(script)
    assert (ended.state, ended.result["reason"]) == ("ERROR", reason)
    assert words in ended.result["error"]


def test_what_a_function_starts_cannot_read_the_payload(python):
    assert python("result = [subprocess.check_output('cat', text=True)]").result == [""]


def test_a_function_attaches_files_and_a_private_result(python, client):
    ended = python(
        "open('plot.png', 'wb').write(b'PNG'); from pathlib import Path\n"
        "job.attach('plots/1.png', Path('plot.png')); job.attach('why.txt', 'é', private=True)\n"
        "job.attach('stdout.txt', b'staff', private=True); print('all')\n"
        "job.set_private({'tests': [1]}); result = 1"
    )
    assert output_of(client, ended) == {"plots/1.png": b"PNG", "stdout.txt": b"all\n"}
    assert ended.private == {"tests": [1]}
    assert {file.name: client.download(file) for file in ended.private_files} == {
        "why.txt": "é".encode(),
        "private/stdout.txt": b"staff",
    }


def test_a_command_attaches_files_but_no_link_or_pipe(shell, client):
    ended = shell(
        "cd $CHECKERQ_FILES; echo a >a; ln -s $CHECKERQ_JOB link; mkfifo pipe; ln -s .. up\n"
        "rmdir $CHECKERQ_PRIVATE_FILES; ln -s $PWD/.. $CHECKERQ_PRIVATE_FILES\n"
        "echo [2] >$CHECKERQ_PRIVATE; echo 1 >$CHECKERQ_RESULT"
    )
    files = output_of(client, ended)
    assert (ended.result, ended.private, files.pop("a")) == (1, [2], b"a\n")
    assert files.pop("worker-notes.txt").count(b"was not attached") == 3
    assert not files
    assert [file.name for file in ended.private_files] == ["private/worker-notes.txt"]


def test_a_command_asks_for_a_retry_with_status_75(shell, tmp_path):
    ended = shell(f"mkdir {tmp_path}/tried && exit 75; echo 1")
    assert (ended.state, ended.failures) == ("SUCCESS", 1)


def test_a_jobs_words_reach_the_workers_log_as_text(python, pool):
    python("raise ValueError('\\x1b[2Jwipe')")
    pool[1][0].says("ValueError: \\x1b[2Jwipe")


def test_a_server_that_keeps_no_files_still_gets_the_grade(start_server, start_worker):
    server = start_server(env={"CHECKERQ_GRADING_MAX_FILES": 0})
    start_worker(server, "jobs", "--", "cat")
    with Client(server.url) as client:
        assert graded(client, "jobs", 5).result == 5


@linux_only
def test_concealing_keeps_a_process_environment_from_its_children():
    script = """if True:
        import ctypes, os, subprocess
        from checkerq.worker.control import make_undumpable
        if os.getuid() == 0:
            os.setuid(65534)
            ctypes.CDLL(None).prctl(4, 1, 0, 0, 0)  # As if it had been started by that user.
        read = ["cat", f"/proc/{os.getpid()}/environ"]
        before = subprocess.run(read, capture_output=True).returncode
        make_undumpable()
        print(before, subprocess.run(read, capture_output=True).returncode)
    """
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "0 1\n"


def test_a_printed_result_may_be_as_large_as_any_other(shell):
    ended = shell(
        """printf '\\357\\273\\277"'; yes é | head -n 2000000 | tr -d '\\n'; printf '"';"""
    )
    assert (ended.state, ended.result == "é" * 2_000_000) == ("SUCCESS", True)


def test_an_answer_that_is_not_in_the_payload_is_read_from_the_only_file(python):
    payload = {"student": "", "problem": ""}
    answer = b"result = {'correct': True, 'score': 1, 'msg': 'from the file'}"
    assert (
        python(payload, type="coderesponse", files={"a": answer}).result["msg"] == "from the file"
    )
