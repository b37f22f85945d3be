"""The rules that a run must obey. Each is a pure function that yields a history's violations."""

import bisect
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator

from tools.chaos import content
from tools.chaos.history import ILL_BEHAVED, MAX_TRIES, Call, History, Item, Kind, Outcome, Stay

Rule = Callable[[History], Iterator[str]]

_SLEW = 0.01
_MONTH, _LOG_IN_AGAIN = "2592000 s", 302
_COMPARING_SECONDS, _LAG_BEFORE_COMPARING, _LAG = 4.0, 2.5, 0.25
_STALLS = ("stop-server", "stop-server-worker", "kill-server", "kill-server-worker", "clock-skew")
_NEED_THE_END = ("lost", "callbacks", "batches", "markers")
_REFUSALS = {
    Kind.EXTEND: (404, 409),
    Kind.RELEASE: (409,),
    Kind.RESULT: (409,),
    Kind.DELETE: (400, 403),
    Kind.READ: (404,),
    Kind.FORBIDDEN: (401, 403),
}


def check(history: History) -> dict[str, list[str]]:
    """The violations of each rule that is broken."""
    return {name: found for name, rule in judged(history).items() if (found := list(rule(history)))}


def judged(history: History) -> dict[str, Rule]:
    """The rules that can be checked for this run.

    A run that stopped early cannot show that anything is permanently missing.
    """
    skipped = [*(() if history.complete else _NEED_THE_END)]
    if history.logs is None:
        skipped.append("synced")
    return {name: rule for name, rule in RULES.items() if name not in skipped}


def _lost(history: History) -> Iterator[str]:
    last = [item for call in history.calls if call.last for item in call.got]
    last += (callback.item for callback in history.callbacks if callback.last)
    ended = {item.mark for item in last if item.state}
    deleted = {i.mark for c in _possible(history, Kind.DELETE) for i in c.sent}
    followed = {(c.project, c.queue) for c in history.calls if c.kind is Kind.PAGE}
    for mark in {i.mark for c in _succeeded(history, Kind.SUBMIT) for i in c.sent} - ended:
        yield f"{mark} was acknowledged, and has no final state at the end"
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
            lasts[item.id, item.token] = _earliest_lapse(call, history)
            grants[item.id].append((item, call.end))
    for call in _possible(history, Kind.EXTEND):
        # An extension replaces the lease's end, so it can also shorten the lease.
        lease, end = (call.sent[0].id, call.sent[0].token), _earliest_lapse(call, history)
        lasts[lease] = end if call.outcome is Outcome.SUCCEEDED else min(lasts.get(lease, 0), end)
    for call in _succeeded(history, Kind.RESULT):
        lasts[call.sent[0].id, call.sent[0].token] = math.inf
    for call in _possible(history, Kind.RELEASE):
        for item in call.sent:
            lasts[item.id, item.token] = min(lasts.get((item.id, item.token), 0), call.start)
    for granted in grants.values():
        for (one, one_began), (other, other_began) in itertools.combinations(granted, 2):
            if lasts[one.id, one.token] > other_began and lasts[other.id, other.token] > one_began:
                yield f"{one.mark} was held under both {one.token} and {other.token}"


def _earliest_lapse(call: Call, history: History) -> float:
    """Servers agree on the time only as closely as docs/trouble.md says."""
    # Once a second the agreed time may take a step of 1% toward the machines' clocks.
    lag = _SLEW * (call.seconds + 1)
    for skew in (f for f in history.faults if f.kind == "clock-skew" and f.start <= call.end):
        together = [f for f in history.faults if f.start <= skew.end]
        # If the other server was stalled, there was no time to compare with.
        alone = any(f.kind in _STALLS and f.end >= skew.start for f in together if f is not skew)
        compared_by = max(fault.end for fault in together) + _COMPARING_SECONDS
        lag = max(lag, _LAG_BEFORE_COMPARING if alone and call.start < compared_by else _LAG)
    return call.start + call.seconds - lag


def _results(history: History) -> Iterator[str]:
    offers = _possible(history, Kind.RESULT, Kind.PUSH, Kind.SUBMIT)
    offered = {(i.mark, i.result) for c in offers for i in c.sent if i.result is not None}
    accepted = [item for call in _succeeded(history, Kind.RESULT) for item in call.sent]
    results: defaultdict[str, set[str]] = defaultdict(set)
    for item in itertools.chain(accepted, (item for _, item in _sightings(history))):
        if item.result is not None:
            results[item.id].add(item.result)
            if (item.mark, item.result) not in offered:
                yield f"{item.mark} shows {item.result}, which was never sent or was refused"
    for submission, found in results.items():
        if len(found) > 1:
            yield f"{submission} has had several results: {sorted(found)}"


def _callbacks(history: History) -> Iterator[str]:
    told = {c.item.id for c in history.callbacks if c.item.state}
    graded = {i.id: i.mark for _, i in _sightings(history) if i.state}
    graded |= {i.id: i.mark for c in _succeeded(history, Kind.RESULT) for i in c.sent}
    for submission in graded.keys() - told:
        yield f"{graded[submission]} has ended, and its producer was never told"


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


def _grades(history: History) -> Iterator[str]:
    failed = {i.mark: i.state for _, i in _sightings(history) if i.state not in ("", "SUCCESS")}
    for mark, state in failed.items():
        if ILL_BEHAVED not in mark:
            yield f"{mark} is well-behaved, and ended with {state}"


def _attempts(history: History) -> Iterator[str]:
    handouts = (c for c in _succeeded(history, Kind.LEASE, Kind.PUSH) if c.end > history.load_ended)
    tries = Counter(item.mark for c in handouts for item in c.got if ILL_BEHAVED in item.mark)
    for mark, count in tries.items():
        if count > MAX_TRIES:
            yield f"{mark} was handed out {count} times after the last fault"


def _contents(history: History) -> Iterator[str]:
    sent = {i.mark: i for c in _possible(history, Kind.SUBMIT, Kind.POST) for i in c.sent}
    for _, item in _sightings(history):
        if (original := sent.get(item.mark)) is not None:
            if item.digest not in (None, original.digest):
                yield f"the body of {item.mark} differs from the one that was sent"
            if item.file not in (None, original.file):
                yield f"the file of {item.mark} differs from the one that was sent"


def _access(history: History) -> Iterator[str]:
    for call in _succeeded(history, Kind.FORBIDDEN):
        yield f"{call.actor} was allowed to lease"


def _synced(history: History) -> Iterator[str]:
    """Looks for a sync that began after the write, and ended before its reply arrived."""
    logs, starts, ends = history.logs or {}, {}, {}
    for file, log in logs.items():
        syncs = sorted(log.syncs)
        starts[file] = [start for start, _ in syncs]
        # For each sync, the earliest end of it or of any that began later.
        latest_first = [math.inf, *(end for _, end in reversed(syncs))]
        ends[file] = list(itertools.accumulate(latest_first, min))[::-1]
    for call, file, labels in sqlite_writes(history):
        what = f"a {call.kind} of {(call.sent or call.got)[0].mark}"
        written = logs[file].written if file in logs else {}
        times = [written.get(content.tag_of(label), math.inf) for label in labels]
        since = max(times, default=call.start)
        if file not in logs or since > call.end:
            yield f"{what} was acknowledged before it was written to {file}"
        elif ends[file][bisect.bisect_left(starts[file], since)] > call.end:
            yield f"{what} was acknowledged before {file} was synced"


def sqlite_writes(history: History) -> Iterator[tuple[Call, str, list[str]]]:
    """Each call that certainly wrote to a SQLite file, the file, and the labels of its texts."""
    leases = (call for call in _succeeded(history, Kind.LEASE) if call.got)
    lapses = {item.token: _earliest_lapse(call, history) for call in leases for item in call.got}
    calls = list(_succeeded(history, *Kind))
    for call, file in zip(calls, sqlite_files(history, calls), strict=True):
        labels = []
        if call.kind in (Kind.SUBMIT, Kind.POST):
            labels = [item.mark for item in call.sent]
        elif call.kind is Kind.RESULT:
            labels = [content.label_of(call.sent[0].result or "")]
        elif call.kind in (Kind.EXTEND, Kind.RELEASE, Kind.DELETE):
            # After a lapse, the call can succeed with nothing left to write.
            if call.end >= lapses.get(call.sent[0].token, 0):
                continue
        elif call.kind is not Kind.LEASE or not call.got:
            continue
        if file:
            yield call, file, labels


def sqlite_files(history: History, calls: Iterable[Call]) -> Iterator[str | None]:
    """For each call, the SQLite file that its queue was certainly in, if any."""
    stays: defaultdict[tuple[str, str], list[Stay]] = defaultdict(list)
    for stay in history.stays:
        stays[stay.project, stay.queue].append(stay)
    for call in calls:
        known = stays[call.project, call.queue]
        yield next((s.file for s in known if s.start < call.start and call.end < s.end), None)


def _health(history: History) -> Iterator[str]:
    yield from history.troubles
    # A server that starts alone during such a step takes the time ahead, past the end of logins.
    long_step = (f.start for f in history.faults if f.kind == "clock-step" and f.target == _MONTH)
    logins_end = min(long_step, default=math.inf)
    for call in history.calls:
        if call.status == _LOG_IN_AGAIN and call.end >= logins_end:
            continue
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
    "grades": _grades,
    "attempts": _attempts,
    "contents": _contents,
    "access": _access,
    "synced": _synced,
    "health": _health,
}
