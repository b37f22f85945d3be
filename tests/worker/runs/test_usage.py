"""Measuring a run, from a /proc that the test writes."""

from checkerq.worker.runs import copying, usage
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
