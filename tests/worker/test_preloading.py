"""A grader that was loaded before its job arrived behaves as one that was loaded for it."""

import os
import random
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from checkerq.worker.faults import NoToolchain, WorkerFault
from tests.support.graders import grading, tree
from tests.support.server import until
from tests.support.workers import is_running, lines_in, write

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux preloads graders")

GRADER = """
import json, os, random, subprocess, tempfile, threading, time
from pathlib import Path
import helper

HERE, LOADED, seen = Path(__file__).parent, time.time_ns(), []
KEY = (HERE / "key.txt").read_text()
{more}

def grade(job):
    scope = {{**globals(), "job": job}}
    exec(job.payload, scope)
    return scope["result"]
"""
SANDBOX = ("--sandbox", "bubblewrap")


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "grader"


@pytest.fixture
def start(request, folder):
    """Gives a function that runs code as a job, and returns its `result`."""

    def start(*options, more=""):
        if "bubblewrap" in options:
            request.getfixturevalue("bubblewrap")
        files = {"main.py": GRADER.format(more=more), "helper.py": "N = 1", "key.txt": "a"}
        function = f"{tree(folder, files) / 'main.py'}:grade"
        grade = stack.enter_context(grading("--function", function, *options, spares=1))
        return lambda code: grade({}, code).result

    with ExitStack() as stack:
        yield start


@pytest.mark.parametrize("options", [(), SANDBOX])
def test_jobs_share_no_state(start, options):
    run = start(*options, more="tempfile.gettempdir(); os.environ['OWN'] = 'kept'")
    code = """
places = [Path("mark"), Path.home() / "mark", Path(tempfile.gettempdir(), "other")]
found = [list(seen), os.environ.get("MARK"), os.environ["OWN"], [p.exists() for p in places]]
result = [found, random.random(), *map(os.path.abspath, places)]
seen.append(1); os.environ["MARK"] = "1"; [place.touch() for place in places]
"""
    first, second = run(code), run(code)
    assert first[0] == second[0] == [[], None, "kept", [False] * 3]
    assert all(one != other for one, other in zip(first[1:], second[1:], strict=True))


def test_a_grader_is_loaded_once_for_each_edit_of_anything_that_it_read(start, folder):
    run, loads = start(), []
    edits = [
        ("key.txt", "b", [1, "b"]),
        ("helper.py", "N = 2", [2, "b"]),
        ("main.py", GRADER.format(more="KEY = 'c'"), [2, "c"]),
        ("answers.parquet", "new", [2, "c"]),
        ("answers.parquet", "edited", [2, "c"]),
    ]
    for name, text, expected in edits:
        write(folder / name, text)
        first, second = (run("result = [LOADED, helper.N, KEY]") for _ in range(2))
        assert (first, first[1:]) == (second, expected)
        loads.append(first[0])
    assert len(set(loads)) == len(edits)


@pytest.mark.parametrize("options", [(), SANDBOX])
def test_a_file_that_the_grader_only_asked_about_is_watched_too(start, folder, options):
    tree(folder, {"old/key": "old", "new/key": "new", "sized": "1", "cases/1.in": ""})
    (folder / "current").symlink_to("old")
    found = """[
        sum((HERE / f"cases/{n}.in").exists() for n in range(5)),
        os.access(HERE / "cases/closed", os.F_OK),
        os.path.getsize(HERE / "sized"),
        (HERE / "current/key").resolve().read_text(),
    ]"""
    run = start(*options, more=f"FOUND = {found}")
    assert run("result = FOUND") == [1, False, 1, "old"]
    write(folder / "cases/2.in", "")
    assert run("result = FOUND") == [2, False, 1, "old"]
    write(folder / "cases/closed", "")
    assert run("result = FOUND") == [2, True, 1, "old"]
    write(folder / "sized", "123")
    assert run("result = FOUND") == [2, True, 3, "old"]
    (folder / "next").symlink_to("new")
    (folder / "next").rename(folder / "current")
    assert run("result = FOUND") == [2, True, 3, "new"]


def test_asking_about_paths_costs_no_load_and_leaves_os_as_it_was(start, folder, tmp_path):
    library = tree(tmp_path / "site-packages", {"plots.py": "import os; os.path.exists('rc')"})
    more = f"""
import sys; sys.path.append('{library}')
import plots
from os import stat
class Kept: stat = os.stat
HERE.resolve(), Path.cwd().resolve(), Kept().stat(HERE), subprocess.run(["true", "word"])
ABLE = os.stat in os.supports_dir_fd
LOG = (HERE / "log").resolve(); LOG.exists()
"""
    write(folder / "log", "")
    run = start(more=more)
    code = "result = [LOADED, ABLE, stat(HERE) == os.stat(HERE), type(os.stat) is type(len)]"
    first = run(code)
    write(tmp_path / "unrelated", "")
    write(folder / "log", "A job has ended.")
    assert (run(code), first[1:]) == (first, [True] * 3)


def test_a_syntax_error_in_a_module_that_is_imported_late_blames_no_submission(start, folder):
    write(folder / "late.py", "def (:")
    run = start()
    with pytest.raises(NoToolchain, match=r"late\.py has a syntax error"):
        run("import late")
    for code in (
        "compile('def (:', HERE / 'helper.py', 'exec')",
        "(HERE / 'answer.py').write_text('def (:'); import answer",
    ):
        assert run(code)["reason"] == "exception"


def test_a_spare_sandbox_loads_before_its_job_and_never_runs_an_old_grader(start, folder):
    # A spare's HOME can be seen from outside its sandbox.
    run = start(*SANDBOX, more="Path.home().joinpath(f'loaded-{helper.N}').touch()")
    jobs = Path(run("result = os.getcwd()")).parents[1]
    name = random.randrange(10**9)
    write(folder / "helper.py", f"N = {name}")
    [mark] = until(lambda: list(jobs.glob(f"checkerq-*/home/loaded-{name}")))
    assert run("result = [helper.N, str(Path.home())]") == [name, str(mark.parent)]
    write(folder / "key.txt", "b")
    assert run("result = KEY") == "b"
    shutil.copytree(folder.rename(folder.with_name("old")), folder)
    write(folder / "late.txt", "new")
    assert run("result = (HERE / 'late.txt').read_text()") == "new"


@pytest.mark.parametrize(
    ("more", "reason"),
    [
        ("threading.Thread(target=time.sleep, args=[600]).start()", "starts threads"),
        ("device = open('/dev/zero')", "keeps /dev/zero open"),
        ("server = subprocess.Popen(['sleep', '600'])", "leaves a process"),
        ("import mmap; count = mmap.mmap(-1, 8)", "shared memory"),
        ("PLACES = {'work': [Path.cwd()]}", "remembers a path"),
        ("Path.home().joinpath('model').touch()", "leaves files"),
        ("generator = random.Random()", "random generator"),
        ("SECRET = random.random()", "draws random numbers"),
        ("FILES = os.listdir()", "uses the job's folder"),
        ("IN_C = os.path.exists('main.c')", "uses the job's folder"),
    ],
)
def test_a_grader_that_cannot_be_forked_is_loaded_for_each_job(start, caplog, more, reason):
    caplog.set_level("INFO")
    run = start(more=more)
    assert run("result = LOADED") < run("result = LOADED")
    assert caplog.text.count(reason) == 1


@pytest.mark.parametrize("options", [("--no-preload",), SANDBOX])
def test_a_grader_may_read_its_job_as_it_loads(start, options):
    run = start(*options, more="JOB = json.loads(Path(os.environ['CHECKERQ_JOB']).read_text())")
    assert run("result = JOB['owner']") == "learner-1"


def test_an_edit_during_a_load_reaches_the_next_job(start, folder, tmp_path):
    run = start(
        more=f"""
Path(f'{tmp_path}/loading-{{helper.N}}').touch()
while helper.N == 2 and not Path('{tmp_path}/gate').exists(): time.sleep(0.02)
"""
    )
    write(folder / "helper.py", "N = 2")
    until((tmp_path / "loading-2").exists)
    write(folder / "helper.py", "N = 3")
    with ThreadPoolExecutor() as pool:
        number = pool.submit(run, "result = helper.N")
        (tmp_path / "gate").touch()
    assert number.result() == 3


def test_preloading_can_be_turned_off(start):
    run = start("--no-preload")
    assert run("result = LOADED") < run("result = LOADED")


def test_a_seed_a_folder_and_a_log_that_the_grader_chose_hold_in_every_fork(
    start, folder, tmp_path
):
    run = start(more=f"random.seed(7); os.chdir(HERE); log = open('{tmp_path}/log', 'a', 1)")
    code = "print('job', file=log); result = [LOADED, random.random(), os.getcwd()]"
    first, second = run(code), run(code)
    assert (first, first[1:]) == (second, [random.Random(7).random(), str(folder)])
    assert lines_in(tmp_path / "log") == ["job"] * 2


@pytest.mark.parametrize("options", [(), SANDBOX])
def test_an_import_that_fails_or_hangs_is_the_workers_trouble(start, folder, options):
    run = start(*options)
    write(folder / "helper.py", "1 / 0")
    with pytest.raises(WorkerFault, match=r"does not load.*ZeroDivisionError"):
        run("result = 1")
    write(folder / "helper.py", "")
    assert run("result = 1") == 1
    write(folder / "helper.py", "import time; time.sleep(600)")
    hasty = ("--function", f"{folder}/main.py:grade", "--time-limit", 0.3, *options)
    with (
        pytest.raises(Exception, match=r"does not load.*more than 0.3 s"),
        grading(*hasty, spares=1),
    ):
        pass


def test_no_submission_is_blamed_while_the_grader_would_not_load_again(start, tmp_path):
    run = start(more=f"assert os.system('test -e {tmp_path}/down'), 'the database is down'")
    (tmp_path / "down").touch()
    with pytest.raises(WorkerFault, match="the database is down"):
        run("1 / 0")


def test_an_edit_spares_running_jobs_and_a_killed_template_is_replaced(start, folder, tmp_path):
    run = start(more="TEMPLATE = os.getpid()")
    gated = f"""
Path('{tmp_path}/running').touch()
while not Path('{tmp_path}/gate').exists(): time.sleep(0.02)
result = [helper.N, TEMPLATE]
"""
    with ThreadPoolExecutor() as pool:
        old = pool.submit(run, gated)
        until((tmp_path / "running").exists)
        write(folder / "helper.py", "N = 2")
        number, template = run("result = [helper.N, TEMPLATE]")
        (tmp_path / "gate").touch()
    assert (old.result()[0], number, is_running(old.result()[1])) == (1, 2, False)
    os.kill(template, signal.SIGKILL)
    until(lambda: not is_running(template))
    assert run("result = TEMPLATE") != template


def test_a_reaper_serves_the_next_job_clean_even_after_a_kill_and_is_replaced_if_it_dies(start):
    run = start("--output-limit", "1K")
    code = "result = [os.getppid(), len(os.listdir('/proc/self/fd'))]"
    first = run(code)
    orphan = run("result = subprocess.Popen(['sleep', '600'], start_new_session=True).pid")
    assert not is_running(orphan)
    assert run("print('x' * 5000); time.sleep(600)")["reason"] == "output_limit"
    assert run(code) == first
    os.kill(first[0], signal.SIGKILL)
    until(lambda: not is_running(first[0]))
    assert run(code)[0] != first[0]


@pytest.mark.parametrize("options", [(), ("--no-preload",), SANDBOX])
@pytest.mark.parametrize("place", [".", "lib"])
def test_a_graders_files_do_not_replace_the_modules_that_a_job_imports_late(
    start, folder, options, place
):
    tree(folder / place, {"ast.py": "1 / 0", "token/__init__.py": "1 / 0", "struct.py": "1 / 0"})
    run = start(*options, more=f"import sys; sys.path.insert(0, str(HERE / {place!r}))")
    assert run("import struct; result = repr(job)").startswith("Job(id='local'")
