"""The ready-made checker. These names are public, for graders written in Python.

Every Python job imports this package, so it must not import the client.
"""

from checkerq.worker.job import Job, TryAgain
from checkerq.worker.runs.records import Run

__all__ = ["Job", "Run", "TryAgain"]
