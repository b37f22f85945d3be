"""Gives each fork the random numbers that a fresh process would have had."""

import random
import sys
from typing import Any

from checkerq.worker.preloading.obstacles import numpy_generator

_LARGEST_CHOSEN_SEED = 1 << 32


class Seeds:
    """Make it before the grader loads. A seed that the grader chooses then holds in every job."""

    def __init__(self) -> None:
        self._state, self._chosen, self._seed = random.getstate(), False, random.seed
        vars(random)["seed"] = self._note_seed

    def obstacle(self) -> str:
        """Call it once the grader has loaded."""
        vars(random)["seed"] = self._seed
        before, self._state = self._state, random.getstate()
        return "it draws random numbers" if before != self._state and not self._chosen else ""

    def renew(self) -> None:
        # Python itself gives `random` a new seed in every fork.
        if self._chosen:
            random.setstate(self._state)
        numpy: Any = numpy_generator()
        # NumPy drops the entropy that it started with when it is given a seed.
        if numpy and getattr(getattr(numpy, "_bit_generator", None), "_seed_seq", None):
            numpy.seed()
        torch = sys.modules.get("torch.random")
        if torch and torch.initial_seed() > _LARGEST_CHOSEN_SEED:
            torch.seed()

    def _note_seed(self, a: Any = None, version: int = 2) -> None:
        self._chosen = a is not None
        self._seed(a, version)
        self._state = random.getstate()
