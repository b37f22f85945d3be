import pytest

from checkerq import cache
from checkerq.auth import hashing
from tests.support.accounts import ACCOUNTS


@pytest.fixture
def store_uri(tmp_path):
    return f"sqlite://{tmp_path}/store.db"


@pytest.fixture
async def api(make_api):
    """It has no credentials."""
    return await make_api(ACCOUNTS)


@pytest.fixture(autouse=True)
def _quick_and_steady(monkeypatch):
    monkeypatch.setattr(hashing, "_COST", 4)
    # A busy machine must not pass for a storage outage.
    monkeypatch.setattr(cache, "_SLOW_FETCH_SECONDS", 60)
