"""The rules that a run must obey. Each is a pure function that yields a history's violations."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

from tools.chaos.history import Call, History, Item, Kind, Outcome

Rule = Callable[[History], Iterator[str]]

_NEED_THE_END = ("lost", "callbacks", "batches", "markers")
_REFUSALS = {
    Kind.EXTEND: (404, 409),
    Kind.RELEASE: (409,),
    Kind.RESULT: (409,),
    Kind.DELETE: (400, 403),
    Kind.READ: (404,),
}


def check(history: History) -> dict[str, list[str]]:
    """The violations of each rule that is broken."""
    return {name: found for name, rule in judged(history).items() if (found := list(rule(history)))}


def judged(history: History) -> dict[str, Rule]:
    """The rules that can be checked for this run.

    A run that stopped early cannot show that anything is permanently missing.
    """
    return {n: rule for n, rule in RULES.items() if history.complete or n not in _NEED_THE_END}


def _lost(history: History) -> Iterator[str]:
    graded = {i.mark for c in history.calls if c.last for i in c.got if i.result is not None}
    deleted = {i.mark for c in _possible(history, Kind.DELETE) for i in c.sent}
    followed = {(c.project, c.queue) for c in history.calls if c.kind is Kind.PAGE}
    for mark in {i.mark for c in _succeeded(history, Kind.SUBMIT) for i in c.sent} - graded:
        yield f"{mark} was acknowledged, and has no result at the end"
    for call in _succeeded(history, Kind.POST):
        if (call.project, call.queue) not in followed:
            for item in call.sent:
                if item.mark not in deleted:
                    yield f"{item.mark} was acknowledged, and no consumer came to delete it"


def _unexpected(history: History) -> Iterator[str]:
    sent = {i.mark for c in _possible(history, Kind.SUBMIT, Kind.POST) for i in c.sent}
    ids: defaultdict[str, set[str]] = defaultdict(set)
    for _, item in _sightings(history):
        ids[item.mark].add(item.id)
    for mark, known_as in ids.items():
        if mark not in sent:
            yield f"{mark} appeared, but was never sent or was refused"
        if len(known_as) > 1:
            yield f"{mark} was stored more than once: {sorted(known_as)}"
    ended: dict[str, float] = {}
    for call in _succeeded(history, Kind.DELETE, Kind.RESULT):
        ended[call.sent[0].id] = min(call.end, ended.get(call.sent[0].id, math.inf))
    for call in _succeeded(history, Kind.LEASE):
        for item in call.got:
            if call.start > ended.get(item.id, math.inf):
                yield f"{item.mark} was handed out after it was deleted or graded"


def _leases(history: History) -> Iterator[str]:
    """Finds leases on one message that certainly overlapped.

    A lease has certainly begun by the time its reply arrives. Two leases overlap if both have begun
    at a time when neither can have ended.
    """
    lasts: dict[tuple[str, str], float] = {}
    grants: defaultdict[str, list[tuple[Item, float]]] = defaultdict(list)
    for call in _succeeded(history, Kind.LEASE):
        for item in call.got:
            lasts[item.id, item.token] = call.start + call.seconds
            grants[item.id].append((item, call.end))
    for call in _succeeded(history, Kind.EXTEND, Kind.RESULT):
        lease = call.sent[0].id, call.sent[0].token
        end = math.inf if call.kind is Kind.RESULT else call.start + call.seconds
        lasts[lease] = max(lasts.get(lease, 0), end)
    for call in _possible(history, Kind.RELEASE):
        for item in call.sent:
            lasts[item.id, item.token] = min(lasts.get((item.id, item.token), 0), call.start)
    for granted in grants.values():
        for (one, one_began), (other, other_began) in itertools.combinations(granted, 2):
            if lasts[one.id, one.token] > other_began and lasts[other.id, other.token] > one_began:
                yield f"{one.mark} was held under both {one.token} and {other.token}"


def _results(history: History) -> Iterator[str]:
    offered = {(i.id, i.result) for c in _possible(history, Kind.RESULT) for i in c.sent}
    accepted = [item for call in _succeeded(history, Kind.RESULT) for item in call.sent]
    results: defaultdict[str, set[str]] = defaultdict(set)
    for item in itertools.chain(accepted, (item for _, item in _sightings(history))):
        if item.result is not None:
            results[item.id].add(item.result)
            if (item.id, item.result) not in offered:
                yield f"{item.mark} shows {item.result}, which was never sent or was refused"
    for submission, found in results.items():
        if len(found) > 1:
            yield f"{submission} has had several results: {sorted(found)}"


def _callbacks(history: History) -> Iterator[str]:
    told = {c.item.id for c in history.callbacks if c.item.result is not None}
    graded = {i.id: i.mark for _, i in _sightings(history) if i.result is not None}
    graded |= {i.id: i.mark for c in _succeeded(history, Kind.RESULT) for i in c.sent}
    for submission in graded.keys() - told:
        yield f"{graded[submission]} was graded, and its producer was never told"


def _batches(history: History) -> Iterator[str]:
    seen = {item.mark for _, item in _sightings(history)}
    unfinished: set[str] = set()
    for call in _possible(history, Kind.POST):
        unfinished.update(item.mark for item in call.sent[:-1])
        if 0 < (count := sum(item.mark in seen for item in call.sent)) < len(call.sent):
            yield f"only {count} of the {len(call.sent)} posted with {call.sent[0].mark} appeared"
    for call in _succeeded(history, Kind.PAGE):
        if 0 < len(call.got) < call.limit and call.got[-1].mark in unfinished:
            yield f"a listing ended at {call.got[-1].mark}, in the middle of its batch"


def _markers(history: History) -> Iterator[str]:
    read: defaultdict[tuple[str, str, str], Counter[str]] = defaultdict(Counter)
    posted: defaultdict[tuple[str, str], set[str]] = defaultdict(set)
    for call in history.calls:
        if call.kind is Kind.PAGE:
            read[call.project, call.queue, call.actor].update(item.mark for item in call.got)
    for call in _succeeded(history, Kind.POST):
        posted[call.project, call.queue].update(item.mark for item in call.sent)
    for (project, queue, actor), times in read.items():
        yield from (f"{actor} missed {mark}" for mark in posted[project, queue] - times.keys())
        yield from (f"{actor} read {mark} {n} times" for mark, n in times.items() if n > 1)


def _projects(history: History) -> Iterator[str]:
    owners = {i.mark: c.project for c in _possible(history, Kind.SUBMIT, Kind.POST) for i in c.sent}
    for project, item in _sightings(history):
        if owners.get(item.mark, project) != project:
            yield f"{project} was shown {item.mark}, which belongs to {owners[item.mark]}"


def _health(history: History) -> Iterator[str]:
    yield from history.troubles
    for call in history.calls:
        if call.status >= 300 and call.status not in (503, *_REFUSALS.get(call.kind, ())):
            yield f"a {call.kind} on {call.project}/{call.queue} was answered with {call.status}"


def _succeeded(history: History, *kinds: Kind) -> Iterator[Call]:
    return (c for c in history.calls if c.kind in kinds and c.outcome is Outcome.SUCCEEDED)


def _possible(history: History, *kinds: Kind) -> Iterator[Call]:
    return (c for c in history.calls if c.kind in kinds and c.outcome is not Outcome.FAILED)


def _sightings(history: History) -> Iterator[tuple[str, Item]]:
    """Every item that a server returned, with the project that received it."""
    yield from ((call.project, item) for call in history.calls for item in call.got)
    yield from ((callback.project, callback.item) for callback in history.callbacks)


RULES: dict[str, Rule] = {
    "lost": _lost,
    "unexpected": _unexpected,
    "leases": _leases,
    "results": _results,
    "callbacks": _callbacks,
    "batches": _batches,
    "markers": _markers,
    "projects": _projects,
    "health": _health,
}
