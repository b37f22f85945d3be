"""What an answer cannot do: as root, as an ordinary user, and in a cgroup."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import uuid
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.graders import require, tree
from tests.support.installs import ROOT
from tests.support.server import CHECKERQ, environment

NOBODY = 65534
GRADER = """
    import json, os, socket, sys
    from pathlib import Path

    def grade(job):
        here, server = Path(__file__).parent, socket.create_server(("127.0.0.1", 0))
        env = {
            "TESTS": str(here), "RESULT": os.environ["CHECKERQ_RESULT"], "GRADER": str(os.getpid()),
            "PYTHON": f"{sys.executable} -I -S", "PORT": str(server.getsockname()[1]),
        }
        found = {}
        for name, (script, options) in json.loads((here / "scripts.json").read_text()).items():
            run = job.run(["sh", "-c", script], env=env, **{"stdin": here / "input", **options})
            found[name] = vars(run) | {"stdout": run.stdout.decode(), "stderr": run.stderr.decode()}
        found["files"] = sorted(map(str, Path().rglob("*")))
        found["input"] = (here / "input").read_text()
        return found
"""
MEGA = 1 << 20
HOLD = "$PYTHON -c 'import time; x = b\"x\" * ({} << 20); time.sleep({})'"
FORBIDDEN = {
    "read the expected output": "cat $TESTS/expected",
    "read the grader": "cat $TESTS/grader.py",
    "read the payload": "cat ../payload.json || cat ../job.json",
    "ask for a run": "test -e ../run.socket",
    "see the grader's variables": "env | grep -e CHECKERQ_ -e s3cret",
    "see other processes": "grep -l 'worker.chil[d]' /proc/[0-9]*/cmdline",
    "change its input": "echo changed >/proc/self/fd/0",
    "write to the system": "touch /usr/x || touch /x || touch /dev/x || touch /etc/passwd",
    "reach the grader's port": '$PYTHON -c "import socket; '
    "socket.create_connection(('localhost', $PORT))\"",
    "be root": "test $(id -u) = 0 || grep -E 'Cap(Eff|Prm):.*[1-9a-f]' /proc/self/status",
}
LIMITS = {
    "cpu_time": ("while :; do :; done & while :; do :; done", {"time_limit": 0.1}),
    "wall_time": ("sleep 600", {"wall_time_limit": 0.1}),
    "memory": (f"{HOLD.format(20, 30)} & {HOLD.format(20, 30)}; wait", {"memory_limit": 40 * MEGA}),
    "processes": ("(for i in $(seq 40); do sleep 30 & done); exec sleep 30", {}),
    "disk": ("for f in a /tmp/b /dev/shm/c; do head -c 1000000 /dev/zero >$f; done", {}),
    "disk, sparsely": ("truncate -s 1500K a b c", {}),
    "output": ("yes", {"output_limit": 1000}),
}
SCRIPTS = {
    **{name: (script, {}) for name, script in FORBIDDEN.items()},
    **{
        name: (script, {"wall_time_limit": 60, **limits})
        for name, (script, limits) in LIMITS.items()
    },
    "forge": ("echo 100 >$RESULT; echo 100 >../result.json; setsid sleep 600 &", {}),
    "plant": ("ln -s $TESTS/expected out; mkfifo pipe; mkdir d; echo >d/f; chmod 0 d/f d", {}),
    "discard": ("rm -r d; touch other", {"keep": False}),
    "identity": ("id -un; getent hosts localhost >/dev/stderr", {}),
    "measured": (HOLD.format(30, 0), {}),
    "last": ("cat answer.txt - >/dev/stdout; exit 3", {}),
}


def as_nobody(needed):
    """Python may be in root's home. In a mount namespace of its own, only Python is left there."""
    words = ["bwrap", "--die-with-parent", "--dev-bind", "/", "/", "--cap-add", "ALL"]
    closed = {up for path in needed for up in path.parents if not up.stat().st_mode & 0o001}
    for folder in sorted(closed):
        words += ["--tmpfs", folder]
    for path in sorted(path for path in needed if closed.intersection(path.parents)):
        words += ["--dir", path, "--ro-bind", path, path]
    user = [f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups", "--inh-caps=-all"]
    return [*words, "setpriv", *user]


def child_cgroups(stack):
    """Children of this process's own groups. Removing one fails if a job left anything in it."""
    folders = []
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        own = Path("/sys/fs/cgroup", controllers, path.lstrip("/"))
        control = own / "cgroup.subtree_control"
        offered = control.read_text().split() if control.exists() else controllers.split(",")
        if {"memory", "pids", "cpuacct"} & set(offered) and os.access(own, os.W_OK):
            folders.append(folder := own / f"test-{uuid.uuid4().hex}")
            folder.mkdir()
            stack.callback(folder.rmdir)
    if not any(list(folder.glob("memory.*")) for folder in folders):
        pytest.skip("this process may not make cgroups that limit memory")
    return [word for folder in folders for word in ("--cgroup", folder)]


def grade(folder, *arguments, prefix=()):
    (scratch := folder / "scratch").mkdir(exist_ok=True)
    scratch.chmod(0o777)
    ended = subprocess.run(
        [*prefix, *CHECKERQ, "grade", "--json", "answer.txt", *arguments],
        cwd=folder,
        env=environment(TMPDIR=scratch, PYTHONPATH=ROOT),
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert not any(scratch.iterdir())
    return json.loads(ended.stdout)


@pytest.fixture(scope="module", params=["root", "ordinary user", "cgroup"])
def found(request, bubblewrap):
    if request.param == "root" and os.getuid():
        pytest.skip("the tests are not run as root")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory())).resolve()
        folder.chmod(0o755)
        tests = {
            "grader.py": GRADER,
            "expected": "42",
            "input": "in",
            "scripts.json": json.dumps(SCRIPTS),
        }
        tree(tree(folder, {"answer.txt": "mine "}) / "tests", tests)
        arguments = ["--function", "tests/grader.py:grade", "--env", "TOKEN=s3cret"]
        arguments += ["--process-limit", "16", "--disk-limit", "2M"]
        # With no sandbox around it, the grader is plainly there to be found.
        arguments += (
            child_cgroups(stack) if request.param == "cgroup" else ["--sandbox", "bubblewrap"]
        )
        prefix = []
        if request.param == "ordinary user" and not os.getuid():
            prefix = as_nobody({Path(sys.prefix), Path(sys.base_prefix), ROOT})
        return grade(folder, *arguments, prefix=prefix)


@pytest.mark.parametrize("deed", FORBIDDEN)
def test_an_answer_cannot(found, deed):
    assert (found[deed]["status"] in (1, 2), found[deed]["stdout"]) == (True, ""), found[deed]


@pytest.mark.parametrize("name", LIMITS)
def test_each_limit_holds_for_the_whole_tree_and_is_named(found, name):
    assert found[name]["limit"] == name.partition(",")[0], found[name]


def test_a_run_reports_what_it_used(found):
    assert found["cpu_time"]["cpu_time"] > 0.1
    assert found["wall_time"]["wall_time"] > 0.1
    assert 30 * MEGA < found["measured"]["memory"] < 60 * MEGA
    assert (found["measured"]["status"], found["measured"]["limit"]) == (0, None)


def test_only_plain_files_come_back_and_the_result_is_the_graders(found):
    assert (found["files"], found["input"]) == (["answer.txt", "d", "d/f"], "in")


def test_an_answer_knows_its_own_user_and_localhost(found):
    assert (found["identity"]["stdout"], found["identity"]["status"]) == ("learner\n", 0)


def test_the_next_run_is_unharmed(found):
    last = found["last"]
    assert (last["stdout"], last["status"], last["limit"]) == ("mine in", 3, None)


@pytest.mark.parametrize("way", ["no limit", "cgroup"])
def test_an_address_sanitizer_works(bubblewrap, tmp_path, way):
    require("gcc")
    script = "gcc -fsanitize=address -xc answer.txt && ./a.out && $CHECKERQ_RUN ./a.out && echo 1"
    tree(tmp_path, {"answer.txt": "int main(void) { return 0; }"})
    with ExitStack() as stack:
        limit = child_cgroups(stack) if way == "cgroup" else ["--memory-limit", "none"]
        assert grade(tmp_path, *limit, "--", shutil.which("sh"), "-c", script) == 1
