"""Decides which cases are run, and adds their results up."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean

from checkerq.worker.faults import Ungradable
from checkerq.worker.ready import report
from checkerq.worker.ready.cases.problem import Case, Group, Problem, words
from checkerq.worker.ready.report import ACCEPTED

CODES = {
    "RTE": report.RUN_TIME_ERROR,
    "MLE": report.MEMORY_LIMIT,
    "TLE": report.TIME_LIMIT,
    "OLE": report.OUTPUT_LIMIT,
    "WA": report.WRONG_ANSWER,
    "AC": ACCEPTED,
}
"""The format's own names for the verdicts, with the worst first."""
_TOTALS: dict[str, Callable[[list[float]], float]] = {
    "sum": sum,
    "avg": fmean,
    "min": min,
    "max": max,
}


@dataclass(frozen=True)
class Judgement:
    verdict: str
    score: float | None = None
    multiplier: float | None = None


Judge = Callable[[Case], Judgement]
CustomGrader = Callable[[Sequence[Judgement], list[str]], Judgement]


def total(problem: Problem, judge: Judge, custom: CustomGrader) -> Judgement:
    if "scoring" in problem.kinds and problem.has_legacy_scoring:
        return _legacy(problem.root, judge, custom)
    if "scoring" in problem.kinds:
        return _Scorer(judge).total(problem.root)
    if problem.is_package:
        verdict = _legacy(problem.root, judge, custom).verdict
        return Judgement(verdict, float(verdict == ACCEPTED))
    results = [judge(case) for case in problem.cases]
    return Judgement(_first_error(results), sum(one.verdict == ACCEPTED for one in results))


def max_score(problem: Problem) -> float | None:
    """None if it has no bound."""
    if "scoring" not in problem.kinds:
        return 1 if problem.is_package else len(problem.cases)
    if not problem.has_legacy_scoring:
        return _bound(_scored_part(problem.root), 100)
    try:
        if math.isfinite(most := float(problem.root.rules.range.split()[1])):
            return most
    except (ValueError, IndexError):
        raise Ungradable("bad_grader", "`range` must be two numbers.") from None
    if "score" in problem.kinds or any(case.rules.grading == "custom" for case in problem.cases):
        return None
    return _legacy(problem.root, lambda _: Judgement(ACCEPTED), _default_grader).score


def _legacy(group: Group, judge: Judge, custom: CustomGrader) -> Judgement:
    rules, flags = group.rules, words(group.rules.grader_flags)
    results = []
    for member in group.members:
        if isinstance(member, Group):
            result = _legacy(member, judge, custom)
        elif (result := judge(member)).verdict != ACCEPTED:
            result = Judgement(result.verdict, rules.reject_score)
        elif result.score is None:
            result = Judgement(ACCEPTED, rules.accept_score)
        if member.name == "sample" and "ignore_sample" in flags and len(group.members) > 1:
            continue
        results.append(result)
        if result.verdict != ACCEPTED and rules.on_reject == "break":
            break
    return (custom if rules.grading == "custom" else _default_grader)(results, flags)


def _default_grader(results: Sequence[Judgement], flags: list[str]) -> Judgement:
    verdicts = [result.verdict for result in results]
    verdict = min(verdicts, key=list(CODES.values()).index)
    if "first_error" in flags:
        verdict = _first_error(results)
    if "always_accept" in flags or ("accept_if_any_accepted" in flags and ACCEPTED in verdicts):
        verdict = ACCEPTED
    add_up = _TOTALS[next((flag for flag in reversed(flags) if flag in _TOTALS), "sum")]
    return Judgement(verdict, add_up([result.score or 0 for result in results]))


class _Scorer:
    """The newer format, in which a group has a `max_score` and may require that others pass."""

    def __init__(self, judge: Judge) -> None:
        self._judge = judge
        self._passed: dict[str, bool] = {}

    def total(self, root: Group) -> Judgement:
        secret = _scored_part(root)
        for samples in (m for m in root.members if isinstance(m, Group) and secret is not root):
            if samples is not secret:
                verdict = _first_error([self._judge(case) for case in samples.cases()])
                self._passed[samples.name] = verdict == ACCEPTED
        return self._group(secret, _bound(secret, 100), "sum")

    def _group(self, group: Group, most: float | None, usual: str) -> Judgement:
        self._passed[group.name] = False
        for name in words(group.rules.require_pass):
            if not self._passed.get(name, self._passed.get(f"secret/{name}", True)):
                return Judgement(report.WRONG_ANSWER, 0)
        way = group.rules.score_aggregation or usual
        each = most / len(group.members) if most is not None and way == "sum" else most
        results = []
        for member in group.members:
            if isinstance(member, Group):
                results.append(self._group(member, _bound(member, each), "pass-fail"))
            else:
                results.append(_scored(self._judge(member), each))
            if way != "sum" and _first_error(results) != ACCEPTED and isinstance(member, Case):
                break
        verdict = _first_error(results)
        self._passed[group.name] = verdict == ACCEPTED
        score = (most or 0) * (verdict == ACCEPTED)
        if way != "pass-fail":
            score = _TOTALS[way]([result.score or 0 for result in results])
        if most is not None and round(score - most, 6) > 0:
            raise Ungradable("bad_grader", f"A group scored {score:g}, above its {most:g}.")
        return Judgement(verdict, score)


def _scored(result: Judgement, most: float | None) -> Judgement:
    if result.verdict != ACCEPTED:
        return Judgement(result.verdict, 0)
    if result.score is not None:
        return result
    if most is None:
        raise Ungradable("bad_grader", "The validator gave no score for an unbounded case.")
    return Judgement(ACCEPTED, most * (1 if result.multiplier is None else result.multiplier))


def _scored_part(root: Group) -> Group:
    groups = (member for member in root.members if isinstance(member, Group))
    return next((group for group in groups if group.name == "secret"), root)


def _bound(group: Group, default: float | None) -> float | None:
    most = group.rules.max_score
    return default if most is None else None if most == "unbounded" else most


def _first_error(results: Sequence[Judgement]) -> str:
    return next((one.verdict for one in results if one.verdict != ACCEPTED), ACCEPTED)
