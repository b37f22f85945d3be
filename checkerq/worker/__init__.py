"""The ready-made checker. These names are public, for graders written in Python.

Every Python job imports this package and `child`, and under a sandbox it pays for that each time.
So they import neither the client, nor `typing`, nor `dataclasses`.
"""

from checkerq.worker.job import Job, TryAgain

TYPE_CHECKING = False
if TYPE_CHECKING:
    from checkerq.worker.runs.records import Run
else:

    def __getattr__(name):
        if name != "Run":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from checkerq.worker.runs.records import Run

        return Run


__all__ = ["Job", "Run", "TryAgain"]
