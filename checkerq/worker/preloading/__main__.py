"""Loads a grader, tells the worker what that depended on, and waits. Stdin is a socket to it."""

import json
import os
import sys
from pathlib import Path

from checkerq.worker import child
from checkerq.worker.layout import Layout
from checkerq.worker.preloading.inputs import Inputs


def main(kind: str, folder: str, module: str) -> None:
    worker = os.dup(0)
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    layout, template = Layout.of_this_job(), None
    if kind == "template":
        # A spare pays for its imports with every job, so it does without this one.
        from checkerq.worker.preloading.template import Template

        template = Template(layout)
    with Inputs(layout, folder, module) as inputs:
        grader = child.load(folder, module)
    obstacle = "it uses the job's folder" if inputs.used_job else ""
    if template and not obstacle:
        obstacle = template.obstacle(grader)
    with os.fdopen(worker, "wb", closefd=False) as report:
        report.write(json.dumps({"versions": inputs.versions, "obstacle": obstacle}).encode())
        report.write(b"\n")
    if template:
        template.serve(worker)
    with os.fdopen(worker, "rb") as requests:
        request = json.loads(requests.readline())
    os.environ["CHECKERQ_TIME_LIMIT"] = request["time_limit"]
    child.run(*request["argv"], layout=layout)


if __name__ == "__main__":
    main(*sys.argv[1:])
