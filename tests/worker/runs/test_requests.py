"""`job.run` and `$CHECKERQ_RUN` as a grader uses them."""

import os
import shutil

import pytest

from checkerq.worker.faults import Interrupted
from tests.support.graders import grading, require, tree

GRADER = """
    import os, subprocess, tempfile
    from concurrent.futures import ThreadPoolExecutor
    from pathlib import Path

    HERE = Path(__file__).parent

    def grade(job):
        exec(job.payload, scope := {**globals(), "job": job})
        return scope["result"]
"""


@pytest.fixture(scope="module")
def python(bubblewrap, tmp_path_factory):
    folder = tree(tmp_path_factory.mktemp("runs"), {"grader.py": GRADER, "data/in": "given"})
    (folder / "data/in").chmod(0o600)
    with grading("--function", f"{folder}/grader.py:grade", "--sandbox", "bubblewrap") as grade:
        yield lambda code, **files: grade(files, code).result


def test_one_run_builds_what_the_next_runs(python):
    code = """if True:
        Path("old").touch()
        job.run(["sh", "-c", "rm old; (echo '#!/bin/sh'; cat source) >program; chmod +x program"])
        with ThreadPoolExecutor() as pool:
            runs = pool.map(lambda n: job.run(["./program"], stdin=f"{n}", keep=False), range(3))
        result = [[run.stdout.decode() for run in runs], sorted(os.listdir())]
    """
    assert python(code, source="cat; echo !") == [["0!\n", "1!\n", "2!\n"], ["program", "source"]]


def test_a_grader_chooses_what_a_run_sees(python):
    code = """if True:
        Path(folder := tempfile.mkdtemp(), "only").touch()
        script = f"ls . {HERE}; cat {HERE}/data/in; echo $A"
        result = [
            job.run(["sh", "-c", script], folder=folder, reads=[path], env={"A": "!"}).stdout
            for path in (HERE / "data", HERE / "data/in")
        ]
        result = list(map(bytes.decode, result))
    """
    for printed in python(code, other=""):
        assert [word for word in printed.split() if ":" not in word] == ["only", "data", "given!"]


def test_a_toolchain_works_inside_a_private_folder_that_a_run_reads(bubblewrap, grader, tmp_path):
    files = {"grader.py": GRADER, "data": "given", "env/bin/show": '#!/bin/sh\ncat "$1"'}
    tree(tmp_path, files)
    (tmp_path / "data").chmod(0o600)
    (tmp_path / "env/bin/show").chmod(0o755)
    sandbox = ("--sandbox", "bubblewrap", "--toolchain", tmp_path / "env")
    grade = grader("--function", f"{tmp_path}/grader.py:grade", *sandbox)
    code = "result = job.run(['show', f'{HERE}/data'], reads=[HERE]).stdout.decode()"
    assert grade({}, code).result == "given"


def test_a_wrong_request_is_refused_with_its_cause(python):
    code = """if True:
        os.symlink("/etc", "link")
        result = []
        for wrong in (
            {"folder": ".."}, {"folder": "link"}, {"folder": "none"}, {"reads": ["/etc"]},
            {"reads": [HERE / ".."]}, {"time_limit": 0}, {"memory_limit": 1 << 40},
        ):
            try:
                job.run(["true"], **wrong)
            except ValueError as error:
                result.append(str(error))
    """
    causes = (
        ["not inside"] * 2 + ["not a folder"] + ["--expose"] * 2 + ["above 0", "--memory-limit"]
    )
    for cause, refusal in zip(causes, python(code), strict=True):
        assert cause in refusal


def test_a_missing_tool_is_the_workers_trouble_even_if_the_grader_gives_a_zero(python):
    assert python("result = job.run(['./never-built']).status") == 127
    with pytest.raises(Interrupted, match="no-such-compiler is not installed"):
        python("try: job.run(['no-such-compiler'])\nexcept Exception: result = 0")


def test_the_command_passes_on_output_and_status_but_not_the_payload(grader, tmp_path):
    script = """\
        #!/bin/sh
        seen=$($CHECKERQ_RUN cat)
        sum=$($CHECKERQ_RUN --stdin "${0%/*}/cases/1.in" -- sh answer.sh); status=$?
        $CHECKERQ_RUN --wall-time-limit 0.1 --report ended.json sleep 600
        echo "[\\"$seen\\", $sum, $status, $?, $(cat ended.json)]"
    """
    tree(tmp_path, {"hw2/grade.sh": script, "hw2/cases/1.in": "2 3\n"})
    grade = grader("--sandbox", "bubblewrap", "--", tmp_path / "hw2/grade.sh")
    answer = {"answer.sh": "read a b; echo $((a + b)); echo 100 >../result.json; exit 7"}
    *printed, report = grade(answer, "the private problem").result
    assert (printed, report["limit"]) == (["", 5, 7, 124], "wall_time")
    remarks = " ".join(grade.setup.remarks)
    assert f"the grader can read {tmp_path / 'hw2'}." in remarks
    assert "128 processes (rlimit)" in remarks
    assert "Not enforced: memory that no process maps" in remarks


def test_a_grader_inside_a_toolchain_is_covered(grader, tmp_path):
    script = f'#!/bin/sh\necho "\\"$($CHECKERQ_RUN find {tmp_path}/opt -type f)\\""'
    tree(tmp_path / "opt", {"lib/tool": "", "course/grade.sh": script, "course/expected": ""})
    grade = grader("--toolchain", tmp_path / "opt", "--", tmp_path / "opt/course/grade.sh")
    assert grade({}).result == f"{tmp_path}/opt/lib/tool"


def test_a_graders_folder_never_shows_other_jobs(grader, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    script = f"#!/bin/sh\ntest -e {tmp_path}/cases && test ! -e {tmp_path}/checkerq-other && echo 1"
    tree(tmp_path, {"grade.sh": script, "cases": "", "checkerq-other/work/answer": ""})
    assert grader("--sandbox", "bubblewrap", "--", tmp_path / "grade.sh")({}).result == 1


def test_the_systems_toolchains_work_in_a_graders_sandbox(grader):
    require("javac")
    source = """class Main { public static void main(String[] words) throws Exception {
        System.out.println(java.net.InetAddress.getByName("localhost").isLoopbackAddress()); } }"""
    script = "id -un >&2 && javac -J-XX:TieredStopAtLevel=1 Main.java && java Main"
    grade = grader("--sandbox", "bubblewrap", "--", "sh", "-c", script)
    assert grade({"Main.java": source}).result is True


def test_with_no_sandbox_limits_still_hold(grader):
    script = "$CHECKERQ_RUN --discard --time-limit 0.1 -- sh -c 'rm a; while :; do :; done'"
    script += "; echo $?; ls a >&2"
    grade = grader("--sandbox", "none", "--", "sh", "-c", script)
    assert grade({"a": ""}).result == 124
    assert "Not enforced: isolation" in " ".join(grade.setup.remarks)


def test_without_bubblewrap_an_answer_is_never_run_unconfined(tmp_path, monkeypatch):
    (tmp_path / "sh").symlink_to(shutil.which("sh"))
    monkeypatch.setitem(os.environ, "PATH", str(tmp_path))
    script = f"$CHECKERQ_RUN -- sh -c 'echo >{tmp_path}/ran'; echo 0"
    refused = pytest.raises(Interrupted, match="bubblewrap is not installed")
    with grading("--", "sh", "-c", script) as grade, refused:
        grade({})
    assert not (tmp_path / "ran").exists()
