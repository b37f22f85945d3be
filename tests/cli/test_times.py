import time
from datetime import datetime

import pytest

from checkerq.cli.times import local_and_utc, parse_time


@pytest.fixture(autouse=True)
def _in_paris(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


def utc(text):
    return datetime.fromisoformat(f"{text}Z").timestamp()


@pytest.mark.parametrize(
    "text",
    [
        "2026-05-01 17:00",
        "2026-05-01T17:00:00",
        "2026-05-01T15:00:00Z",
        "2026-05-01T15:00:00.000Z",
        "2026-05-01T17:00:00+0200",
        "2026-05-01T10:00-05:00",
        "2026-05-01 10:00 -05",
        "2026-05-01 15:00 utc",
        "2026-05-01 03:00 AoE",
        "2026-05-01 11:00 America/New_York",
        "1 May 2026 5pm",
        "May 1, 2026 5:00 PM",
        "1777647600",
    ],
)
def test_one_moment_can_be_written_in_many_ways(text):
    assert parse_time(text) == parse_time(text, end_of_day=True) == utc("2026-05-01T15:00")


def test_a_date_alone_is_its_start_or_its_end_even_when_the_clocks_change():
    assert parse_time("2026-03-29") == utc("2026-03-28T23:00")
    assert parse_time("2026-03-29", end_of_day=True) == utc("2026-03-29T22:00")
    assert parse_time("2026-03-29 UTC", end_of_day=True) == utc("2026-03-30T00:00")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("01/05/2026", "must be a time"),
        ("20260501", "must be a time"),
        ("2026-02-30", "must be a time"),
        ("2026-05-01 17:00 IST", "must be a time"),
        ("9999-12-31", "must be a time"),
        ("", "must be a time"),
        ("2026-05-01 17:00 Europe/Atlantis", "no time zone"),
        ("2026-05-01 17:00 +99:00", "no time zone"),
        ("2026-03-29 02:30", "clocks change"),
        ("2026-10-25 02:30", "clocks change"),
    ],
)
def test_what_could_be_misread_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        parse_time(text, end_of_day=True)


def test_a_time_is_shown_in_the_local_zone_and_in_utc():
    assert local_and_utc(utc("2026-05-01T15:00")) == "2026-05-01 17:00:00 CEST (15:00 UTC)"
    assert local_and_utc(utc("2026-01-01T23:00")).endswith("00:00:00 CET (2026-01-01 23:00 UTC)")
