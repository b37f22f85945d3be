"""Where queues live: the contract, and the drivers that keep it."""

from checkerq.storage.base import Store
from checkerq.storage.drivers import open_store

__all__ = ["Store", "open_store"]
