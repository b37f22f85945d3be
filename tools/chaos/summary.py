"""Summarises a run in a few lines."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from tools.chaos.history import History, Kind, Outcome
from tools.chaos.rules import RULES, judged
from tools.chaos.run import Totals

_EXAMPLES = 3


def lines(history: History, totals: Totals, broken: Mapping[str, list[str]]) -> Iterator[str]:
    load = history.calls[: totals.operations]
    done = [call for call in history.calls if call.outcome is Outcome.SUCCEEDED]
    submissions = {call.sent[0].mark for call in done if call.kind is Kind.SUBMIT}
    batches = [len(call.sent) for call in done if call.kind is Kind.POST]
    told = {callback.item.id for callback in history.callbacks}
    outcomes = _tally(call.outcome for call in load)
    yield f"operations    {len(load):,} in {totals.seconds:.0f} s: {outcomes}"
    yield f"  by kind     {_tally(call.kind for call in load)}"
    yield f"  afterwards  {len(history.calls) - len(load):,} more, to drain and read back"
    yield (
        f"acknowledged  {len(submissions):,} submissions, "
        f"{sum(batches):,} messages in {len(batches):,} batches"
    )
    yield f"callbacks     {len(told):,}, and {len(history.callbacks) - len(told):,} repeats"
    yield f"mid-lease     {_tally(totals.habits.elements())}"
    yield f"faults        {len(history.faults)}"
    doubts = [call for call in load if call.outcome is Outcome.UNKNOWN]
    for kind in sorted({fault.kind for fault in history.faults}):
        faults = [fault for fault in history.faults if fault.kind == kind]
        hit = sum(any(f.start <= c.end and c.start <= f.end for f in faults) for c in doubts)
        targets = _tally(fault.target for fault in faults)
        yield f"  {kind:<21}{len(faults):>3}  ({targets}); {hit:,} calls unknown meanwhile"
    yield "rules"
    for rule in RULES:
        found = broken.get(rule, [])
        verdict = "held" if rule in judged(history) else "not judged"
        yield f"  {rule:<12}{f'BROKEN: {len(found):,}' if found else verdict}"
        yield from (f"    {example}" for example in found[:_EXAMPLES])


def _tally(words: Iterable[str]) -> str:
    return ", ".join(f"{word}: {n:,}" for word, n in sorted(Counter(words).items())) or "none"
