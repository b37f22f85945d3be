"""The rules for the queues of one database, built on the table operations of a driver.

These names, with `rows`, are what a third party's driver uses.
"""

from checkerq.storage.engine.tables import Line, QueueState, Raced, Tables

__all__ = ["Line", "QueueState", "Raced", "Tables"]
