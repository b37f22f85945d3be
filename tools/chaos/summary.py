"""Summarises a run, or several slices of one, in a few lines."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

from msgspec import Struct

from tools.chaos.history import ILL_BEHAVED, History, Kind, Outcome
from tools.chaos.rules import RULES, judged, sqlite_files, sqlite_writes
from tools.chaos.run import Totals

_EXAMPLES = 3


class Figures(Struct):
    """What one slice adds to the totals."""

    seed: int
    seconds: float
    counts: dict[str, Mapping[str, int]]
    """Each line of the summary by its heading, with the counts in it."""
    judged: list[str]
    violations: dict[str, int]
    examples: dict[str, list[str]]


def figures(
    seed: int, history: History, totals: Totals, broken: Mapping[str, list[str]]
) -> Figures:
    counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
    load = history.calls[: totals.operations]
    counts["operations"].update(call.outcome for call in load)
    counts["by kind"].update(call.kind for call in load)
    counts["empty polls"].update(
        call.kind
        for call in load
        if call.kind in (Kind.LEASE, Kind.PAGE) and call.status // 100 == 2 and not call.got
    )
    counts["by queue"].update(call.queue for call in load)
    counts["by store"].update("sqlite" if file else "other" for file in sqlite_files(history, load))
    counts["afterwards"].update(call.kind for call in history.calls[totals.operations :])
    done = [call for call in history.calls if call.outcome is Outcome.SUCCEEDED]
    submitted = {call.sent[0].mark: call for call in done if call.kind is Kind.SUBMIT}
    counts["submissions"].update(call.queue for call in submitted.values())
    counts["with a file"].update(call.queue for call in submitted.values() if call.sent[0].file)
    counts["ill-behaved"].update(c.queue for mark, c in submitted.items() if ILL_BEHAVED in mark)
    counts["messages"].update(c.queue for c in done if c.kind is Kind.POST for _ in c.sent)
    told = len({callback.item.id for callback in history.callbacks})
    counts["callbacks"].update(first=told, repeated=len(history.callbacks) - told)
    counts["mid-lease"] = totals.habits
    if history.logs is not None:
        counts["sync checks"].update(call.kind for call, _, _ in sqlite_writes(history))
    counts["faults"].update(
        "overlapping"
        if any(f is not g and f.start < g.end and g.start < f.end for g in history.faults)
        else "alone"
        for f in history.faults
    )
    for fault in sorted(history.faults, key=lambda fault: fault.kind):
        counts[f"  {fault.kind}"][fault.target] += 1
    return Figures(
        seed,
        totals.seconds,
        {heading: {str(k): n for k, n in found.items()} for heading, found in counts.items()},
        list(judged(history)),
        {rule: len(found) for rule, found in broken.items()},
        {rule: found[:_EXAMPLES] for rule, found in broken.items()},
    )


def lines(slices: Sequence[Figures]) -> Iterator[str]:
    counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for each in slices:
        for heading, found in each.counts.items():
            counts[heading].update(found)
    yield f"under load    {sum(each.seconds for each in slices):.0f} s"
    for heading, tally in counts.items():
        parts = ", ".join(f"{word}: {n:,}" for word, n in sorted(tally.items()))
        yield f"{heading:<13} {tally.total():,}" + (f" ({parts})" if parts else "")
    yield "rules"
    for rule in RULES:
        violations = sum(each.violations.get(rule, 0) for each in slices)
        verdict = "held" if all(rule in each.judged for each in slices) else "not judged"
        yield f"  {rule:<12}{f'BROKEN: {violations:,}' if violations else verdict}"
        examples = [example for each in slices for example in each.examples.get(rule, ())]
        yield from (f"    {example}" for example in examples[:_EXAMPLES])
