import json
from pathlib import Path


def evaluate(test_annotation_file, user_submission_file, phase_codename, **kwargs):
    truth = json.loads(Path(test_annotation_file).read_text())
    guesses = json.loads(Path(user_submission_file).read_text())
    right = sum(guesses.get(number) == label for number, label in truth.items())
    print(f"{right} of {len(truth)} are right")
    return {"result": [{f"{phase_codename}_split": {"Accuracy": right / len(truth)}}]}
