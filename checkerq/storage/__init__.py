"""Where queues live: the contract, the engine that keeps it, and the drivers beneath."""

from checkerq.storage.base import Store
from checkerq.storage.pooling.router import Router, open_store

__all__ = ["Router", "Store", "open_store"]
