import pytest


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store.db"


@pytest.fixture
def store_uri(path):
    return f"sqlite://{path}"
