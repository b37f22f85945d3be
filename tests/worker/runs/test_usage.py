"""Measuring a run, from a /proc that the test writes."""

import pytest

from checkerq.worker.runs import copying, usage
from checkerq.worker.runs.records import Request
from tests.support.graders import tree


def process(pid, waits):
    counts = {f"{pid}/task/{thread}/schedstat": f"0 {wait}000000000 0" for thread, wait in waits}
    return counts | {f"{pid}/stat": f"{pid} (a) S" + " 0" * 30}


def test_waiting_for_a_core_counts_for_every_thread_and_for_programs_in_turn(tmp_path, monkeypatch):
    monkeypatch.setattr(usage.time, "monotonic", iter([0, 100, 200, 300]).__next__)
    with copying.opened(tmp_path) as proc:
        measured, delays = usage.Usage(proc), []
        for files in (process(2, [(2, 0), (3, 5), (4, 4)]), process(5, [(5, 3)]), {}):
            tree(tmp_path, files)
            measured.sample()
            delays.append(measured.delay)
    monkeypatch.undo()
    assert delays == [5, 8, 8]


@pytest.mark.parametrize(
    ("cut_off", "elapsed", "delay", "is_late"),
    [(None, 11, 0, True), (None, 11, 2, False), (10, 11, 2, True), (10, 11, 7, False)],
)
def test_a_run_is_late_only_if_it_had_its_share_of_a_core(cut_off, elapsed, delay, is_late):
    request = Request(argv=["a"], folder="", time_limit=10, wall_time_limit=10, cut_off=cut_off)
    assert request.is_late(elapsed, delay) is is_late
