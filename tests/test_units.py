import pytest

from checkerq.units import parse_duration, parse_size


@pytest.mark.parametrize(
    ("texts", "count"),
    [
        (["0", "0K"], 0),
        (["512", "512B", " 512 b", "0.5k"], 512),
        (["1G", "1g", "1GB", "1 GiB", "1\N{NO-BREAK SPACE}GB", "1024M"], 1 << 30),
        (["1.5T"], 3 << 39),
        (["9007199254740993"], 2**53 + 1),
    ],
)
def test_a_size_counts_in_powers_of_1024(texts, count):
    assert {parse_size(text) for text in texts} == {count}


@pytest.mark.parametrize(
    ("texts", "seconds"),
    [
        (["90", "90s", "1.5m", "1m30s", " 1 m 30 s "], 90),
        (["30d", "30D", "4w2d", "720h"], 2_592_000),
        (["0.25", "250ms"], 0.25),
        (["1.1h"], 3960),
    ],
)
def test_a_duration_adds_its_terms(texts, seconds):
    assert {repr(parse_duration(text)) for text in texts} == {repr(seconds)}


@pytest.mark.parametrize("text", ["", "G", "-1K", "1.5", "1,5G", "1iB", "1GG", "30d", "9" * 5000])
def test_anything_else_is_no_size(text):
    with pytest.raises(ValueError, match="a size, such as"):
        parse_size(text)


@pytest.mark.parametrize("text", ["", "d", "-1s", "1M", "1y", "1h30", "1,5h", "nan", "9" * 5000])
def test_anything_else_is_no_duration(text):
    with pytest.raises(ValueError, match="a duration, such as"):
        parse_duration(text)
