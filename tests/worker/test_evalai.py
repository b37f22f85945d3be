import json
import math
import uuid
from dataclasses import replace

import pytest

from checkerq.worker import Job, evalai
from checkerq.worker.faults import Ungradable
from checkerq.worker.layout import Layout
from tests.support.workers import graded, write

SCRIPT = """
    def evaluate(test_annotation_file, user_annotation_file, phase_codename, **kwargs):
        truth = open(test_annotation_file).read()
        return {"result": [{phase_codename: {"version": %d, "truth": truth}}]}
"""
FILE = {"guess.txt": b"guess"}
JOB = Job(id="1", queue="q", type="job", payload={"method_name": "m"}, files={"a": "GUESS"})
RULES = {"open": evalai.SplitRule(False, "F1"), "host": evalai.SplitRule(True, "F1")}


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


def test_a_payload_cannot_change_who_submitted_or_the_id():
    forged = ("id", "participant_team_name", "participant_team", "created_by", "is_baseline")

    def metadata(owner):
        job = replace(JOB, owner=owner, payload=dict.fromkeys(forged, "forged"))
        output = evalai.call(lambda a, b, **kw: seen(**kw["submission_metadata"]), job, "dev", "")
        return [output["result"][0]["accuracies"].get(name) for name in forged]

    assert metadata("ada") == ["1", "ada", "ada", "ada", None]
    assert metadata(None)[:2] == ["1", "forged"]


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
    public = {"result": [{"split": "s", "accuracies": {"F1": 1}}], **extras}
    assert evalai.divided({"result": result, **extras}, None) == (public, {})


@pytest.mark.parametrize("output", [None, {}, {"result": None}, {"result": 1}, {"result": [1]}])
def test_anything_else_is_a_failure(output):
    with pytest.raises(Ungradable):
        evalai.divided(output, None)


def remote(name, **fields):
    return {"split": name, "accuracies": {"F1": 1}, **fields}


def test_host_only_splits_their_error_bars_and_the_metadata_are_private():
    output = {
        "result": [{"open": {"F1": 1}}, {"host": {"F1": 1}}],
        "error": [{"open": {"error_F1": 0.1}}, {"host": {"error_F1": 0.2}}, "host: 0.2"],
        "submission_result": "Well done.",
        "submission_metadata": {"missed": ["cat"]},
    }
    public, private = evalai.divided(output, RULES)
    assert public == {
        "result": [remote("open")],
        "error": [{"open": {"error_F1": 0.1}}],
        "submission_result": "Well done.",
    }
    assert private == {
        "result": [remote("host")],
        "error": [{"host": {"error_F1": 0.2}}, "host: 0.2"],
        "submission_metadata": {"missed": ["cat"]},
    }


@pytest.mark.parametrize(
    ("item", "rules", "is_shown"),
    [
        (remote("open", show_to_participant=True), RULES, True),
        (remote("open", show_to_participant=False), RULES, False),
        (remote("open"), RULES, False),
        (remote("host", show_to_participant=True), RULES, False),
        (remote("open", show_to_participant=False), None, False),
        (remote("open"), None, True),
    ],
)
def test_a_remote_scripts_split_is_shown_only_if_it_and_the_file_agree(item, rules, is_shown):
    output = {"result": [item], "submission_result": item}
    assert evalai.divided(output, rules) == ((output, {}) if is_shown else ({"result": []}, output))


@pytest.mark.parametrize("item", [{"other": {"F1": 1}}, remote("other")])
def test_a_split_that_the_phase_lacks_is_an_error(item):
    with pytest.raises(Ungradable, match="the split 'other'"):
        evalai.divided({"result": [item]}, RULES)


@pytest.mark.parametrize(("text", "kept"), [("0.85", 0.85), ("nan", "nan"), ("-", "-")])
def test_the_ranked_metric_may_be_written_as_text(text, kept):
    public, _ = evalai.divided({"result": [{"open": {"F1": text, "run": "7"}}]}, RULES)
    assert public["result"][0]["accuracies"] == {"F1": kept, "run": "7"}


def test_values_beside_the_scores_that_are_not_json_do_not_cost_the_grade():
    extras = {"submission_result": [math.nan, {1}], "submission_metadata": {(1, 2): 3}}
    assert evalai.divided({"result": [], **extras}, RULES) == (
        {"result": [], "submission_result": [None, "{1}"]},
        {"submission_metadata": "{(1, 2): 3}"},
    )


def test_large_metadata_becomes_a_file_so_that_it_cannot_crowd_out_a_split(tmp_path):
    layout, metadata = Layout(tmp_path), ["label"] * 20_000
    output = {"result": [{"host": {"F1": 1}}], "submission_metadata": metadata}
    evalai.call(lambda a, b: output, replace(JOB, _layout=layout), "dev", "", json.dumps(RULES))
    assert json.loads(layout.private.read_text()) == {"result": [remote("host")]}
    assert json.loads((layout.private_files / "submission_metadata.json").read_text()) == metadata


def test_a_private_split_that_is_not_a_number_is_a_bad_result(tmp_path):
    job, output = replace(JOB, _layout=Layout(tmp_path)), {"result": [{"host": {"F1": math.nan}}]}
    with pytest.raises(Ungradable, match="NaN"):
        evalai.call(lambda a, b: output, job, "dev", "", json.dumps(RULES))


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
