"""The ready-made checker. These two names are public, for graders written in Python.

Every Python job imports this package, so it must not import the client.
"""

from checkerq.worker.job import Job, TryAgain

__all__ = ["Job", "TryAgain"]
