import uuid

import pytest

from checkerq.worker import Job, evalai
from checkerq.worker.faults import Ungradable
from tests.support.workers import graded, write

SCRIPT = """
    def evaluate(test_annotation_file, user_annotation_file, phase_codename, **kwargs):
        truth = open(test_annotation_file).read()
        return {"result": [{phase_codename: {"version": %d, "truth": truth}}]}
"""
FILE = {"guess.txt": b"guess"}
JOB = Job(id="1", queue="q", type="job", payload={"method_name": "m"}, files={"a": "GUESS"})


def seen(**arguments):
    return {"result": [{"split": arguments}]}


@pytest.mark.parametrize(
    "evaluate",
    [
        lambda test_annotation_file, user_submission_file, phase_codename, **kwargs: seen(
            truth=test_annotation_file, guess=user_submission_file, phase=phase_codename
        ),
        lambda a, b, c: seen(truth=a, guess=b, phase=c),
        lambda *args, **kwargs: seen(truth=args[0], guess=args[1], phase=args[2]),
        lambda user_submission_file, phase_codename, test_annotation_file=None, **kwargs: seen(
            truth=test_annotation_file, guess=user_submission_file, phase=phase_codename
        ),
        lambda a, b, **kwargs: seen(truth=kwargs["test_annotation_file"], guess=a, phase=b),
    ],
)
def test_either_signature_gets_each_argument_in_its_place(evaluate):
    [split] = evalai.call(evaluate, JOB, "dev", "TRUTH")["result"]
    assert split["accuracies"] == {"truth": "TRUTH", "guess": "GUESS", "phase": "dev"}


def test_the_payload_is_the_submission_metadata():
    output = evalai.call(lambda a, b, c, **kw: seen(**kw["submission_metadata"]), JOB, "dev", "T")
    assert output["result"][0]["accuracies"]["method_name"] == "m"


def test_only_the_hosted_signature_needs_annotations():
    assert evalai.call(lambda file, phase: seen(), JOB, "dev", "")["result"]
    with pytest.raises(Ungradable, match="no annotations for the phase 'dev'"):
        evalai.call(lambda a, b, c: seen(), JOB, "dev", "")


@pytest.mark.parametrize(
    "result",
    [
        [{"s": {"F1": 1}}],
        [{"split": "s", "accuracies": {"F1": 1}}],
        '[{"split": "s", "accuracies": {"F1": 1}}]',
    ],
)
def test_either_shape_gives_the_same_result_and_error_bars_are_no_failure(result):
    extras = {"error": [{"s": {"error_F1": 0.1}}], "submission_result": "ok"}
    assert evalai.normalised({"result": result, **extras}) == {
        "result": [{"split": "s", "accuracies": {"F1": 1}}],
        **extras,
    }


@pytest.mark.parametrize("output", [None, {}, {"result": None}, {"result": 1}, {"result": [1]}])
def test_anything_else_is_a_failure(output):
    with pytest.raises(Ungradable):
        evalai.normalised(output)


def test_new_and_changed_challenges_are_served_with_no_restart(
    shared_server, client, start_worker, tmp_path
):
    name, folder = uuid.uuid4().hex, tmp_path / "challenges"
    folder.mkdir()
    worker = start_worker(shared_server, f"submission.{name}.*", "--challenges", folder)

    def attempt(phase="dev", payload=None, files=FILE):
        return graded(client, f"submission.{name}.{phase}", payload, files=files)

    early = client.submit(f"submission.{name}.dev", None, files=FILE)
    worker.says("no challenge named")
    client.cancel(early.id)
    write(folder / name / "annotations/test_annotations_devsplit.json", "dev truth")
    write(folder / name / "annotations/final.csv", "final truth")
    write(folder / name / "evaluation_script/__init__.py", "from .main import evaluate")
    for version in (1, 2):
        write(folder / name / "evaluation_script/main.py", SCRIPT % version)
        assert attempt(payload={"phase": "final"}).result["result"] == [
            {"split": "dev", "accuracies": {"version": version, "truth": "dev truth"}}
        ]
    assert attempt("final").result["result"][0]["accuracies"]["truth"] == "final truth"
    assert attempt("other").result["reason"] == "bad_submission"
    assert attempt(files={}).result["reason"] == "bad_submission"
    write(folder / name / "evaluation_script/main.py", "def evaluate(a, b, c): return {}")
    ended = attempt()
    assert (ended.state, ended.result["reason"]) == ("ERROR", "no_result")


def test_a_payload_may_name_the_challenge_but_never_a_path(
    shared_server, client, queue, start_worker, tmp_path
):
    for place in ("challenges/7", "outside"):
        write(tmp_path / place / "evaluate.py", SCRIPT % 1)
        write(tmp_path / place / "annotations/default.txt", place)
    worker = start_worker(shared_server, queue, "--challenges", "challenges")
    assert graded(client, queue, {"challenge": 7, "phase": "a"}, files=FILE).state == "SUCCESS"
    outside = client.submit(queue, {"challenge": "../outside", "phase": "a"}, files=FILE)
    worker.says("This worker has no challenge named '../outside'")
    client.cancel(outside.id)
    assert graded(client, queue, {}, files=FILE).result["reason"] == "bad_submission"


def test_a_challenge_that_is_not_ready_here_costs_nothing_and_holds_up_no_other(
    shared_server, client, queue, start_worker, tmp_path
):
    write(tmp_path / "challenges/old/evaluate.py", SCRIPT % 1)
    write(tmp_path / "challenges/old/annotations/default.txt", "truth")
    worker = start_worker(shared_server, queue, "--challenges", "challenges")
    early = client.submit(queue, {"challenge": "new", "phase": "a"}, files=FILE)
    assert graded(client, queue, {"challenge": "old", "phase": "a"}, files=FILE).state == "SUCCESS"
    write(tmp_path / "challenges/new/evaluate.py", "import not_installed")
    worker.says("No module named 'not_installed'")
    write(tmp_path / "challenges/new/evaluate.py", SCRIPT % 1)
    worker.says("The challenge new has no annotations.")
    write(tmp_path / "challenges/new/annotations/default.txt", "truth")
    ended = client.wait(early.id, 120)
    assert (ended.state, ended.failures) == ("SUCCESS", 0)


def test_a_lone_script_may_return_array_numbers(
    shared_server, client, queue, start_worker, tmp_path
):
    script = """
        from array import array
        def evaluate(user_submission_file, phase_codename, test_annotation_file=None, **kwargs):
            return {"result": [{"split": "s", "accuracies": {"a": array("i", [1])}}]}
    """
    start_worker(shared_server, queue, "--evalai", write(tmp_path / "remote.py", script))
    ended = graded(client, queue, {"phase": "dev"}, files=FILE)
    assert ended.result == {"result": [{"split": "s", "accuracies": {"a": [1]}}]}
