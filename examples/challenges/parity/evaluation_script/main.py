import json
from pathlib import Path


def evaluate(test_annotation_file, user_submission_file, phase_codename, **kwargs):
    # Given bytes, json.loads also reads UTF-16 and a byte order mark, which Windows tools write.
    truth = json.loads(Path(test_annotation_file).read_bytes())
    guesses = json.loads(Path(user_submission_file).read_bytes())
    right = sum(str(guesses.get(n)).strip().lower() == label for n, label in truth.items())
    print(f"{right} of {len(truth)} are right")
    return {"result": [{f"{phase_codename}_split": {"Accuracy": right / len(truth)}}]}
