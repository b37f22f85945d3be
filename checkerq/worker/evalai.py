"""Calls an EvalAI `evaluate` function, which has two possible signatures and result formats."""

import inspect
import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from checkerq.worker.faults import Ungradable
from checkerq.worker.job import Job

_COPIED_FIELDS = ("submission_result", "submission_metadata", "error")


def call(evaluate: Callable[..., Any], job: Job, phase: str, annotations: str) -> dict[str, Any]:
    [submitted] = map(str, job.files.values())
    parameters = inspect.signature(evaluate).parameters
    kinds = {parameter.kind for parameter in parameters.values()}
    positional = [p.name for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    payload = job.payload if isinstance(job.payload, dict) else {}
    extras: dict[str, object] = {
        "submission_metadata": {"id": job.id, "participant_team_name": job.owner, **payload}
    }
    # Parameter names vary, but only a script for remote evaluation takes the phase second.
    if len(positional) == 2 or (len(positional) > 2 and "phase" in positional[1]):
        arguments = [submitted, phase]
        if annotations:
            extras["test_annotation_file"] = annotations
    elif annotations:
        arguments = [annotations, submitted, phase]
    else:
        raise Ungradable("bad_submission", f"There are no annotations for the phase {phase!r}.")
    if inspect.Parameter.VAR_KEYWORD not in kinds:
        extras = {name: value for name, value in extras.items() if name in parameters}
    return normalised(evaluate(*arguments, **extras))


def normalised(output: object) -> dict[str, Any]:
    """Give each item a `split` and `accuracies`. EvalAI's `error` is error bars, not a failure."""
    if not isinstance(output, dict) or output.get("result") is None:
        raise Ungradable("no_result", "evaluate returned no `result`.")
    splits = output["result"]
    if isinstance(splits, str):
        with suppress(ValueError):
            splits = json.loads(splits)
    if not isinstance(splits, list):
        raise Ungradable("bad_result", "`result` must be a list, with one item for each split.")
    copied = {name: output[name] for name in _COPIED_FIELDS if name in output}
    return {"result": list(map(_split, splits)), **copied}


def _split(item: object) -> dict[str, Any]:
    if isinstance(item, dict):
        if isinstance(item.get("split"), str) and isinstance(item.get("accuracies"), dict):
            return item
        if len(item) == 1:
            [(split, metrics)] = item.items()
            if isinstance(metrics, dict):
                return {"split": split, "accuracies": metrics}
    raise Ungradable(
        "bad_result",
        "Each item of `result` must be {split: metrics}, or have split and accuracies.",
    )
