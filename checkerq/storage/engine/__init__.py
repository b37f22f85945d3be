"""The contract, implemented once over a few blocking table operations that a driver supplies."""

from checkerq.storage.engine.store import Engine
from checkerq.storage.engine.tables import QueueState, Raced, Tables

__all__ = ["Engine", "QueueState", "Raced", "Tables"]
