from datetime import datetime
from types import SimpleNamespace

import pytest
import yaml

from checkerq.worker import challenge_config
from checkerq.worker.challenges import Challenge, Challenges
from checkerq.worker.faults import Ungradable, WorkerFault
from tests.support.challenges import configuration, make_challenge

TEXT = yaml.safe_dump(configuration())


def program(grader, phase, challenge="c"):
    queue = f"submission.{challenge}.{phase}"
    return grader.program(SimpleNamespace(queue=queue, payload={"phase": "dev"}, files=["guess"]))


def loaded(tmp_path, config):
    return challenge_config.load(make_challenge(tmp_path, config) / challenge_config.NAME)


@pytest.mark.parametrize("given", ["", "evaluation_script", "evaluation_script/main.py"])
def test_each_phase_uses_the_file_that_it_names(tmp_path, given):
    grader = Challenge(make_challenge(tmp_path) / given)
    assert str(tmp_path / "annotations/practice.txt") in program(grader, "dev").argv
    assert str(tmp_path / "gold/labels.txt") in program(grader, "test").argv


def test_a_phase_that_the_file_lacks_is_never_guessed(tmp_path):
    grader = Challenge(make_challenge(tmp_path, configuration(codename="final")))
    with pytest.raises(Ungradable, match="no phase 'test'"):
        program(grader, "test")


def test_dots_in_names_are_underscores_in_the_queue(tmp_path):
    make_challenge(tmp_path / "vqa2.0", configuration(codename="v1.1"))
    assert "v1.1" in program(Challenges(tmp_path), "v1_1", "vqa2_0").argv


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT.replace("gold/labels.txt", "gold/gone.txt"), "'test' needs gold/gone.txt"),
        (TEXT.replace("gold/labels.txt", "gold"), "'test' needs gold,"),
        (TEXT.replace("gold/labels.txt", "''"), "'test' has no test_annotation_file"),
        ("title: a\n\tb: c\n", "not valid YAML: line 2"),
        (f"{TEXT}end_date: 2026-02-30 00:00:00", "not valid YAML: day"),
        (f"{TEXT}end_date: soon", "'soon' is not a time"),
        (f"{TEXT}title: Zo\xeb", "not UTF-8"),
        ("", "Expected `object`"),
        (TEXT.replace("visibility: 1", "visibility: 4"), r"challenge_phase_splits\[2\].visibility"),
        (TEXT.replace("visibility: 1", "Visibility: 1"), "missing required field `visibility`"),
        (TEXT.replace("disable_logs: true", "disable_logs: maybe"), "disable_logs"),
        (TEXT.replace("dataset_split_id: 2", "dataset_split_id: 9"), "has the id 9"),
        (TEXT.replace("dataset_split_id: 2", "dataset_split_id: 1"), "'open' is there 2 times"),
        (TEXT.replace("leaderboard_id: 1", "leaderboard_id: 9"), "no leaderboard has the id 9"),
        (TEXT.replace("codename: dev", "codename: test"), "'test' is there 2 times"),
    ],
    ids=lambda value: value if 0 < len(value) < 45 else "file",
)
def test_a_wrong_file_is_the_workers_trouble_at_start_and_in_a_job(tmp_path, text, cause):
    folder = make_challenge(tmp_path / "c")
    (folder / challenge_config.NAME).write_text(text, "latin-1")
    with pytest.raises(WorkerFault, match=cause):
        Challenge(folder).test_program()
    with pytest.raises(WorkerFault, match=cause):
        program(Challenges(tmp_path), "test")
    [problem] = Challenges(tmp_path).problems()
    assert problem.startswith("The challenge c is not ready.")


def test_a_broken_link_to_the_file_is_not_taken_for_no_file(tmp_path):
    (file := make_challenge(tmp_path) / challenge_config.NAME).unlink()
    file.symlink_to("gone")
    with pytest.raises(WorkerFault, match="cannot be read"):
        program(Challenge(tmp_path), "test")


def test_a_remote_challenge_needs_no_annotations(tmp_path):
    config = configuration(test_annotation_file=None) | {"remote_evaluation": True}
    grader = Challenge(make_challenge(tmp_path, config))
    grader.test_program()
    assert program(grader, "test").argv[-3:-1] == ["test", ""]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_file_may_be_saved_on_windows(tmp_path, encoding):
    expected = loaded(tmp_path, configuration())
    expected.path.write_text(TEXT, encoding, newline="\r\n")
    assert challenge_config.load(expected.path) == expected


@pytest.mark.parametrize(
    "written", ["2026-05-01 00:00:00", "'2026-05-01 00:00'", "2026-05-01", "2026-05-01 2:00:00 +2"]
)
def test_a_time_is_in_utc_unless_it_names_a_zone(tmp_path, written):
    (path := tmp_path / challenge_config.NAME).write_text(f"{TEXT}end_date: {written}")
    closes = challenge_config.load(path).phases[0].closes
    assert closes == datetime.fromisoformat("2026-05-01T00:00Z").timestamp()


@pytest.mark.parametrize(
    ("metadata", "split_descends", "descending"),
    [
        ({}, True, True),
        ({"other": {"sort_ascending": False}}, False, False),
        ({"RMSE": {"sort_ascending": True}}, True, False),
        ({"RMSE": {"sort_ascending": False}}, False, True),
        ({"RMSE": {"description": "Error"}}, True, False),
    ],
)
def test_a_metrics_own_order_wins_over_the_splits(tmp_path, metadata, split_descends, descending):
    config = configuration()
    config["leaderboard"][0]["schema"]["metadata"] = metadata
    config["challenge_phase_splits"][0]["is_leaderboard_order_descending"] = split_descends
    assert loaded(tmp_path, config).phases[0].splits[0].descending is descending
