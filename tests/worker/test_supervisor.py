"""Time in which the worker's machine was paused is not held against a job."""

from types import SimpleNamespace

import pytest

from checkerq.worker import supervisor

WORKER, SIGNALS, LISTENER = 7, 8, 9


@pytest.mark.parametrize(
    ("pause", "job_seconds", "has_runs", "reason"),
    [
        (0, 500, False, "time_limit"),
        (0, 20, True, None),
        (400, 20, False, "interrupted"),
        (30, 20, False, None),
        (30, 20, True, "interrupted"),
    ],
)
def test_a_paused_machine_causes_no_time_limit(monkeypatch, pause, job_seconds, has_runs, reason):
    now = ran = 0

    def select(watched, _, __, seconds):
        nonlocal now, ran
        if has_runs and LISTENER in watched:
            return [LISTENER], [], []
        ran += seconds
        now += seconds + (pause if ran == 10 else 0)
        return [], [], []

    monkeypatch.setattr(supervisor, "select", SimpleNamespace(select=select))
    monkeypatch.setattr(supervisor, "time", SimpleNamespace(monotonic=lambda: now))
    job = SimpleNamespace(has_ended=lambda: ran >= job_seconds, wakes=[])
    worker = SimpleNamespace(fileno=lambda: WORKER, receive=lambda _: None)
    runs = SimpleNamespace(listener=SimpleNamespace(fileno=lambda: LISTENER), start=lambda: None)
    assert supervisor._watch(worker, job, {}, runs, SIGNALS, 300, 1000) == reason
