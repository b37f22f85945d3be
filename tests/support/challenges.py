"""An EvalAI challenge with two phases. The final one has an open and a host-only split."""

import yaml

from tests.support.workers import write

SCRIPT = """
    import json, os, sys
    from checkerq.worker import TryAgain

    def evaluate(test_annotation_file, user_submission_file, phase_codename, **kwargs):
        label, guess = open(test_annotation_file).read(), json.load(open(user_submission_file))
        print("printed", label)
        print("warned", label, file=sys.stderr, flush=True)
        match guess:
            case "raise": raise KeyError(label)
            case "crash": os._exit(3)
            case "retry": raise TryAgain(label)
            case "interrupt": os._exit(127)
            case "split": guess = {label: 1}
        return {
            "result": [{split: {"RMSE": value}} for split, value in guess.items()],
            "submission_result": {"host": {"RMSE": -1}},
            "submission_metadata": {"label": label},
        }
"""
LABEL = "okapi"
"""The content of the final phase's annotations."""


def configuration(**final):
    """The arguments are more fields of the final phase."""
    dev = {"id": 1, "codename": "dev", "test_annotation_file": "annotations/practice.txt"}
    test = {"id": 2, "codename": "test", "test_annotation_file": "gold/labels.txt"}
    fields = ("challenge_phase_id", "dataset_split_id", "visibility", "leaderboard_id")
    metadata = {"RMSE": {"sort_ascending": True}}
    return {
        "leaderboard": [{"id": 1, "schema": {"default_order_by": "RMSE", "metadata": metadata}}],
        "challenge_phases": [dev, test | {"disable_logs": True} | final],
        "dataset_splits": [{"id": 1, "codename": "open"}, {"id": 2, "codename": "host"}],
        "challenge_phase_splits": [
            dict(zip(fields, row, strict=True))
            for row in ((1, 1, 3, 1), (2, 1, 2, 1), (2, 2, 1, 1))
        ],
    }


def make_challenge(folder, config=None):
    write(folder / "challenge_config.yaml", yaml.safe_dump(config or configuration()))
    write(folder / "evaluation_script/__init__.py", "from .main import evaluate")
    write(folder / "evaluation_script/main.py", SCRIPT)
    write(folder / "annotations/practice.txt", "practice")
    write(folder / "gold/labels.txt", LABEL)
    for phase in ("dev", "test"):
        write(folder / f"annotations/test_annotations_{phase}split.json", "left from the template")
    return folder
