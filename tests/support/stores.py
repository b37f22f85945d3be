import pytest

sqlite_only = pytest.mark.parametrize("store_uri", ["sqlite"], indirect=True)
"""For a test whose subject is decided before storage is reached, or does not depend on it."""
