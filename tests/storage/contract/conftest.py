import pytest


@pytest.fixture(autouse=True)
def _long_deadlines(long_deadlines):
    """Many of these tests expect full claims, and none waits for a deadline."""
