"""Queues in one database, built once over the table operations that a driver supplies.

These names, with `rows`, are what a third party's driver uses.
"""

from checkerq.storage.engine.tables import Line, QueueState, Raced, Tables

__all__ = ["Line", "QueueState", "Raced", "Tables"]
