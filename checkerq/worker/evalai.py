"""Calls an EvalAI `evaluate` function, and divides its output between participant and staff."""

import inspect
import json
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from checkerq.worker.faults import Ungradable
from checkerq.worker.job import Job, plain

_MAX_INLINE_METADATA = 64 << 10
_FORM_FIELDS = ("method_name", "method_description", "project_url", "publication_url")
_TEAM_FIELDS = ("participant_team_name", "participant_team", "created_by")
# EvalAI's server fills these in, so a script may trust them.
_SERVER_FIELDS = (
    *("challenge_phase", "status", "submitted_at", "started_at", "completed_at", "execution_time"),
    *("input_file", "submission_input_file", "is_baseline", "is_flagged", "is_verified_by_host"),
)


class SplitRule(NamedTuple):
    """What `challenge_config.yaml` says of one split of the phase."""

    host_only: bool
    ranked_metric: str


Rules = Mapping[str, SplitRule] | None
"""By the split's codename. It is None if the challenge has no configuration."""


class Output(NamedTuple):
    public: dict[str, Any]
    private: dict[str, Any]


def call(
    evaluate: Callable[..., Any], job: Job, phase: str, annotations: str, splits: str = ""
) -> dict[str, Any]:
    """`splits` is the phase's rules as JSON. Returns the result that the participant may see."""
    rules = {n: SplitRule(*rule) for n, rule in json.loads(splits).items()} if splits else None
    public, private = divided(_evaluate(evaluate, job, phase, annotations), rules)
    metadata = json.dumps(private.get("submission_metadata"))
    if len(metadata) > _MAX_INLINE_METADATA:
        # A private result that is too large for the server would be lost with its splits.
        job.attach("submission_metadata.json", metadata, private=True)
        del private["submission_metadata"]
    try:
        if private:
            job.set_private(private)
    except (TypeError, ValueError):
        cause = "A private split holds NaN, an infinity or another value that is not JSON."
        raise Ungradable("bad_result", cause) from None
    return public


def _evaluate(evaluate: Callable[..., Any], job: Job, phase: str, annotations: str) -> object:
    [submitted] = map(str, job.files.values())
    parameters = inspect.signature(evaluate).parameters
    kinds = {parameter.kind for parameter in parameters.values()}
    positional = [p.name for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    extras: dict[str, object] = {"submission_metadata": _submission_metadata(job)}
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
    return evaluate(*arguments, **extras)


def _submission_metadata(job: Job) -> dict[str, object]:
    payload = job.payload if isinstance(job.payload, dict) else {}
    team = dict.fromkeys(_TEAM_FIELDS, job.owner)
    # Without an owner, the payload comes from a site, which has no other way to name the team.
    if job.owner is not None:
        payload = {name: v for name, v in payload.items() if name not in _SERVER_FIELDS} | team
    return {**dict.fromkeys(_FORM_FIELDS, ""), **team, **payload, "id": job.id}


def divided(output: object, rules: Rules) -> Output:
    """Give each item a `split` and `accuracies`. EvalAI's `error` is error bars, not a failure."""
    if not isinstance(output, dict) or output.get("result") is None:
        raise Ungradable("no_result", "evaluate returned no `result`.")
    items = output["result"]
    if isinstance(items, str):
        with suppress(ValueError):
            items = json.loads(items)
    if not isinstance(items, list):
        raise Ungradable("bad_result", "`result` must be a list, with one item for each split.")
    public: dict[str, Any] = {"result": []}
    private: dict[str, Any] = {}
    for item in items:
        split = _split(item, rules)
        (public if _is_shown(item, split, rules) else private).setdefault("result", []).append(
            split
        )
    if "submission_result" in output:
        # EvalAI shows this only for a hosted script, so a remote one may fill it with any split.
        is_private = private and any(map(_is_remote, items))
        (private if is_private else public)["submission_result"] = _json(
            output["submission_result"]
        )
    if "error" in output and (rules is not None or private):
        _divide_error_bars(_json(output["error"]), Output(public, private))
    elif "error" in output:
        public["error"] = _json(output["error"])
    if "submission_metadata" in output:
        private["submission_metadata"] = _json(output["submission_metadata"])
    return Output(public, private)


def _is_remote(item: Mapping[str, Any]) -> bool:
    """Whether the item has the shape that a script for remote evaluation gives."""
    return isinstance(item.get("split"), str) and isinstance(item.get("accuracies"), dict)


def _split(item: object, rules: Rules) -> dict[str, Any]:
    if isinstance(item, dict) and _is_remote(item):
        split = item
    elif isinstance(item, dict) and len(item) == 1 and isinstance(next(iter(item.values())), dict):
        [(name, metrics)] = item.items()
        split = {"split": str(name), "accuracies": metrics}
    else:
        raise Ungradable(
            "bad_result",
            "Each item of `result` must be {split: metrics}, or have split and accuracies.",
        )
    if rules is None:
        return split
    if (rule := rules.get(split["split"])) is None:
        raise Ungradable(
            "bad_result",
            f"evaluate returned the split {split['split']!r}, which challenge_config.yaml does "
            "not give to this phase.",
        )
    return {**split, "accuracies": _with_number(split["accuracies"], rule.ranked_metric)}


def _with_number(metrics: dict[str, Any], name: str) -> dict[str, Any]:
    """EvalAI also ranks by a number that is written as text, such as "0.85"."""
    with suppress(ValueError):
        if isinstance(text := metrics.get(name), str) and math.isfinite(float(text)):
            return {**metrics, name: float(text)}
    return metrics


def _is_shown(item: Mapping[str, Any], split: Mapping[str, Any], rules: Rules) -> bool:
    if rules is not None and rules[split["split"]].host_only:
        return False
    by_default = rules is None or not _is_remote(item)
    return bool(split.get("show_to_participant", by_default))


def _divide_error_bars(bars: object, output: Output) -> None:
    shown = {split["split"] for split in output.public["result"]}
    for item in bars if isinstance(bars, list) else [bars]:
        is_shown = isinstance(item, dict) and item.keys() <= shown
        (output.public if is_shown else output.private).setdefault("error", []).append(item)


def _json(value: object) -> object:
    """What comes beside the scores must not cost them, so a value that JSON lacks is replaced."""

    def as_plain(unknown: object) -> object:
        return plain(unknown) if hasattr(unknown, "tolist") else str(unknown)

    try:
        return json.loads(json.dumps(value, default=as_plain), parse_constant=lambda _: None)
    except (TypeError, ValueError):
        return str(value)
