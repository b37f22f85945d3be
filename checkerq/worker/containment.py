"""Finds out what this machine can enforce on an answer, and says so."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from checkerq.worker.faults import WorkerFault
from checkerq.worker.runs import cgroups
from checkerq.worker.runs.cgroups import Cgroup
from checkerq.worker.runs.records import Rules

_OLDEST_BUBBLEWRAP = (0, 8)


def bubblewrap_for_runs() -> tuple[str | None, str]:
    """The path of `bwrap`, or else why answers cannot be sandboxed."""
    advice = "Install it, or pass --sandbox none to run learners' code with no sandbox."
    if sys.platform != "linux":
        return None, "job.run and the ready-made graders need Linux."
    if (path := shutil.which("bwrap")) is None:
        return None, f"bubblewrap is not installed. {advice}"
    printed = subprocess.run(
        [path, "--version"], capture_output=True, text=True, check=False
    ).stdout
    if tuple(map(int, re.findall(r"\d+", printed))) < _OLDEST_BUBBLEWRAP:
        return None, f"bubblewrap 0.8 or later is needed. {advice}"
    return str(Path(path).absolute()), ""


def usable_cgroups(given: Sequence[str]) -> list[str]:
    if "none" in given or sys.platform != "linux":
        return []
    folders = [Path(path).resolve() for path in given] or cgroups.delegated()
    for folder in folders:
        try:
            cgroups.prepare(folder)
            _limits_of([str(folder)])
        except OSError as error:
            raise WorkerFault(f"The cgroup {folder} cannot be used: {error}.") from None
    return list(map(str, folders))


def describe(rules: Rules) -> list[str]:
    if rules.refusal:
        return [f"job.run is not available: {rules.refusal}"]
    memory, processes = _limits_of(rules.cgroups)
    sandboxed, by_cgroup = bool(rules.bubblewrap), " (cgroup)"
    size = f"memory {_size(rules.memory)}" if rules.memory else "memory, where a run sets a limit"
    enforced = [
        "CPU and wall time",
        size + (by_cgroup if memory else " (sampled)"),
        f"{rules.processes} processes"
        + (by_cgroup if processes else " (rlimit)" if sandboxed else " (sampled)"),
        f"disk {_size(rules.disk)}" + ("" if sandboxed else " for each file"),
        f"output {_size(rules.output)}",
    ]
    lacking = []
    if sandboxed:
        enforced.insert(0, "a sandbox with no network and no root")
    else:
        lacking.append("isolation from files, processes and the network")
        lacking.append("the disk in all")
        lacking += ["a user other than root"] if os.getuid() == 0 else []
    if not memory:
        lacking.append("memory that no process maps, which needs --cgroup")
    return [
        f"Enforced on each run of an answer: {'; '.join(enforced)}.",
        *([f"Not enforced: {'; '.join(lacking)}."] if lacking else []),
    ]


def _limits_of(parents: Sequence[str]) -> tuple[bool, bool]:
    with Cgroup(parents, f"checkerq-trial-{os.getpid()}") as trial:
        trial.create(None, 1)
        return trial.limits_memory, trial.limits_processes


def _size(count: int) -> str:
    for shift, unit in ((30, "G"), (20, "M"), (10, "K")):
        if count % (1 << shift) == 0:
            return f"{count >> shift}{unit}"
    return str(count)
