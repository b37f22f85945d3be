"""Random histories, checked step by step against a model that shares no code with the store."""

import asyncio
import itertools
from dataclasses import dataclass
from unittest.mock import Mock

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from checkerq.config import Config
from checkerq.core import Core
from checkerq.errors import Forbidden, Invalid, NotFound
from checkerq.model import OPEN, Status
from checkerq.storage import Store
from tests.support.queue import TestQueue

pytestmark = pytest.mark.slow


@dataclass
class Entry:
    id: str
    dies: float
    hidden_until: float
    priority: int
    retained: bool
    claim: str | None = None
    failures: int = 0
    final: str | None = None


class Model:
    """A list, walked one second at a time."""

    MAX_FAILURES, RETENTION, GRACE = 2, 20, 3

    def __init__(self):
        self.entries = []

    def tick(self, now):
        for entry in list(self.entries):
            if entry.dies <= now:
                self.end(entry, now, "abandoned", for_good=entry.final is not None)
            elif entry.claim and entry.hidden_until <= now:
                entry.claim, entry.failures = None, entry.failures + 1
                if entry.retained and entry.failures == self.MAX_FAILURES:
                    self.end(entry, now, "abandoned")

    def end(self, entry, now, final, for_good=False):
        if for_good or not entry.retained:
            self.entries.remove(entry)
        else:
            entry.final, entry.claim, entry.dies = final, None, now + self.RETENTION

    def status(self, entry, now):
        waiting = "delayed" if entry.hidden_until > now else "ready"
        return entry.final or ("claimed" if entry.claim else waiting)

    def hold(self, entry, claim, until):
        entry.claim, entry.hidden_until = claim, until
        entry.dies = max(entry.dies, until + self.GRACE)

    def held_by(self, claim):
        return [entry for entry in self.entries if entry.claim == claim]


def test_random_histories_match_the_model(store_uri, clock):
    names = itertools.count()
    node, project = st.integers(0, 1), st.sampled_from([0, 0, 0, 0, 1])
    seconds, pick = st.sampled_from([4, 2, 9]), st.integers(0, 50)

    class Machine(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            name = f"queue-{next(names)}"
            self.queues = [[TestQueue(s, clock, name, p) for p in "ab"] for s in stores]
            self.models = [Model(), Model()]
            self.claims = ["0" * 32]

        @initialize()
        def start_busy(self):
            self.post(0, 0, count=3, ttl=90, delay=0, priority=0, retained=True)
            self.post(0, 0, count=2, ttl=30, delay=0, priority=0, retained=False)
            self.claim(0, 0, limit=2, ttl=4)

        @rule(
            n=node,
            p=project,
            count=st.integers(1, 3),
            ttl=st.sampled_from([90, 30, 8]),
            delay=st.sampled_from([0, 0, 4]),
            priority=st.integers(0, 1),
            retained=st.booleans(),
        )
        def post(self, n, p, count, ttl, delay, priority, retained):
            now = clock()
            kept = {"retention": Model.RETENTION, "max_failures": Model.MAX_FAILURES}
            terms = {"ttl": ttl, "visible_at": now + delay, "priority": priority}
            posted = run(self.queues[n][p].post(*range(count), **terms, **kept if retained else {}))
            self.models[p].entries += [
                Entry(message.id, now + ttl, now + delay, priority, retained) for message in posted
            ]

        @rule(n=node, p=project, limit=st.integers(1, 3), ttl=seconds)
        def claim(self, n, p, limit, ttl):
            model = self.models[p]
            claimed = run(self.queues[n][p].claim(limit, ttl, Model.GRACE))
            ready = [e for e in model.entries if model.status(e, clock()) == "ready"]
            expected = sorted(ready, key=lambda entry: -entry.priority)[:limit]
            assert [message.id for message in claimed] == [entry.id for entry in expected]
            for entry in expected:
                model.hold(entry, claimed[0].claim.id, clock() + ttl)
            self.claims += [message.claim.id for message in claimed[:1]]

        @rule(n=node, p=project, c=pick, ttl=seconds)
        def renew(self, n, p, c, ttl):
            claim = self.some_claim(c)
            held = self.models[p].held_by(claim)
            renewing = cores[n].claims.renew(self.queues[n][p].key, claim, ttl, None, 10**6)
            assert refusal(renewing) is (None if held else NotFound)
            for entry in held:
                self.models[p].hold(entry, claim, clock() + ttl)

        @rule(n=node, p=project, c=pick)
        def release(self, n, p, c):
            run(cores[n].claims.release(self.queues[n][p].key, self.some_claim(c)))
            for entry in self.models[p].held_by(self.some_claim(c)):
                entry.claim, entry.hidden_until = None, clock()

        @rule(n=node, p=project, e=pick, c=st.none() | pick)
        def delete(self, n, p, e, c):
            model, claim = self.models[p], None if c is None else self.some_claim(c)
            if not (candidates := [entry for entry in model.entries if not entry.final]):
                return
            entry = candidates[e % len(candidates)]
            expected = None if entry.claim == claim else Forbidden if entry.claim else Invalid
            assert (
                refusal(cores[n].messages.delete(self.queues[n][p].key, entry.id, claim))
                is expected
            )
            if expected is None:
                model.end(entry, clock(), "abandoned")

        @rule(count=seconds)
        def pass_time(self, count):
            for _ in range(count):
                clock.advance(1)
                for model in self.models:
                    model.tick(clock())

        @rule(n=node)
        def sweep(self, n):
            run(stores[n].sweep())

        @precondition(lambda self: len(self.claims) > 4)
        @rule(n=node, p=project)
        def delete_queue(self, n, p):
            run(stores[n].delete_queue(self.queues[n][p].key))
            self.models[p].entries.clear()

        # A rule and not an invariant: reading catches a queue up, and writes must cope without.
        @rule(n=node, p=project)
        def read(self, n, p):
            model, queue = self.models[p], self.queues[n][p]
            expected = [(e.id, model.status(e, clock()), e.failures, e.dies) for e in model.entries]
            volume = run(queue.volume())
            listed = run(queue.page(*Status, limit=1000))
            assert [(m.id, m.status, m.failures, m.expires_at) for m in listed] == expected
            for status in OPEN:
                assert getattr(volume, status) == sum(row[1] == status for row in expected)

        def teardown(self):
            self.read(0, 0)
            self.read(1, 1)

        def some_claim(self, number):
            return self.claims[-1 - number % min(3, len(self.claims))]

    def refusal(call):
        try:
            run(call)
        except (Forbidden, Invalid, NotFound) as error:
            return type(error)
        return None

    with asyncio.Runner() as runner:
        run = runner.run
        stores = [Store(store_uri, clock) for _ in range(2)]
        cores = [Core(store, Mock(), Config(), clock) for store in stores]
        try:
            run_state_machine_as_test(
                Machine,
                settings=settings(
                    # A step costs five times as much on MongoDB, and the rules are the same code.
                    max_examples=30 if store_uri.startswith("mongodb") else 100,
                    stateful_step_count=40,
                    deadline=None,
                    derandomize=True,
                    database=None,
                    suppress_health_check=list(HealthCheck),
                ),
            )
        finally:
            for store in stores:
                run(store.close())
