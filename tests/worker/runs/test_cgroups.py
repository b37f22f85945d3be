"""Version 2's files, on plain folders. test_containment.py uses the machine's real cgroups."""

import os

from checkerq.worker.runs import cgroups
from tests.support.graders import tree


def test_a_worker_leaves_its_own_group_before_limiting_the_children(tmp_path):
    tree(tmp_path, {"cgroup.procs": f"{os.getpid()}\n", "cgroup.controllers": "cpu pids\n"})
    cgroups.prepare(tmp_path)
    assert (tmp_path / "worker/cgroup.procs").read_text() == str(os.getpid())
    assert (tmp_path / "cgroup.subtree_control").read_text() == "+pids"


def test_a_kill_by_the_machine_is_not_the_groups_own(tmp_path):
    group = cgroups.Cgroup([str(tmp_path)], "run")
    tree(tmp_path / "run", {"memory.events": "oom 0\noom_kill 1\n", "cpu.stat": "usage_usec 2500"})
    assert (group.ran_out_of_memory(), group.cpu_time()) == (False, 0.0025)
    tree(tmp_path / "run", {"memory.events": "oom 1\noom_kill 1\n"})
    assert group.ran_out_of_memory()
