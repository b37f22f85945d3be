"""The source of time. It is passed in, so that tests can move it."""

from collections.abc import Callable

Clock = Callable[[], float]
"""Returns Unix time in seconds, as `time.time` does."""
