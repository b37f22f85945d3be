"""The source of time. It is passed in, so that tests can move it."""

from collections.abc import Callable

Clock = Callable[[], float]
"""Returns Unix time in seconds, as `time.time` does."""

LATEST = 253_402_300_799
"""The last second of the year 9999. No later time can be written as a date."""
