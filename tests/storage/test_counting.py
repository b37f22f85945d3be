import pytest

from checkerq.storage.engine.counting import EXACT_COUNT, STALE_AFTER, Counts


@pytest.mark.parametrize(
    ("seconds", "expected"),
    [(STALE_AFTER - 1, 5), (STALE_AFTER, 9), (-STALE_AFTER, 9)],
    ids=["recent", "stale", "clock set back"],
)
def test_a_large_count_is_reused_only_while_it_is_recent(seconds, expected):
    now, total = 1000.0, EXACT_COUNT + 5
    counts = Counts(lambda: now)

    def count(limit):
        return min(total, limit or total)

    assert counts.get("ready", count) == EXACT_COUNT + 5
    now, total = now + seconds, EXACT_COUNT + 9
    assert counts.get("ready", count) == EXACT_COUNT + expected
