"""The names in a job's folder, which the worker and the job both need."""

import os
from pathlib import Path


class Layout:
    def __init__(self, root: Path) -> None:
        self.root, self.work, self.home = root, root / "work", root / "home"
        self.description, self.payload = root / "job.json", root / "payload.json"
        self.result, self.private = root / "result.json", root / "private.json"
        self.result_files, self.private_files = root / "files", root / "private-files"
        self.progress = root / "progress"
        self.run_socket, self.run_command = root / "run.socket", root / "run"
        self.loading = root / "loading"
        """This file exists until a grader written in Python has been loaded."""

    @staticmethod
    def of_this_job() -> "Layout":
        return Layout(Path(os.environ["CHECKERQ_JOB"]).parent)
