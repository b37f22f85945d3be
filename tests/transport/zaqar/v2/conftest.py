from types import SimpleNamespace
from unittest.mock import AsyncMock

import pytest

from checkerq import cache
from checkerq.core import subscriptions


@pytest.fixture(autouse=True)
def pause(monkeypatch):
    """Stands in for the wait in which other processes learn of a subscription."""
    sleep = AsyncMock()
    monkeypatch.setattr(subscriptions, "asyncio", SimpleNamespace(sleep=sleep))
    return sleep


@pytest.fixture(autouse=True)
def _steady(monkeypatch):
    """On a busy machine, these would give up waiting."""
    monkeypatch.setattr(cache, "_SLOW_FETCH_SECONDS", 60)
    monkeypatch.setattr("checkerq.core.claims._REFILL_SECONDS", 60)
    monkeypatch.setattr("checkerq.delivery.dispatcher.POLL_INTERVAL", 60)
