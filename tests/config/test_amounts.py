import re

import pytest

from checkerq import config
from checkerq.config.loading import SETTINGS, UNITS
from checkerq.errors import BadSetting
from checkerq.units import BYTES, SECONDS


def from_file(tmp_path, text):
    (tmp_path / "checkerq.toml").write_text(text, encoding="utf-8")
    return config.load(tmp_path / "checkerq.toml", {}, {})


def test_the_file_and_the_environment_take_sizes_and_durations(tmp_path):
    written = from_file(tmp_path, '[grading]\nretention = "30d"\n[quotas]\nbytes = "1G"')
    environ = {"CHECKERQ_GRADING_RETENTION": "30d", "CHECKERQ_QUOTAS_BYTES": "1G"}
    assert (written.grading.retention, written.quotas.bytes) == (2_592_000, 1 << 30)
    assert config.load(None, environ, {}) == written
    assert config.load(None, {"CHECKERQ_QUOTAS_BYTES": "-1"}, {}).quotas.bytes == -1


def test_every_setting_that_is_named_like_a_size_or_a_time_has_its_unit():
    times = r"(seconds|timeout|_ttl|_grace|_delay|_wait|_age|_for|retention)$"
    for unit, pattern in ((BYTES, "bytes$"), (SECONDS, times)):
        assert {UNITS.get(name) for name in SETTINGS if re.search(pattern, name)} == {unit}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("grading.retention = 30d", 'in quotes: "30d".'),
        ("quotas.bytes = 1.5 GB # each", 'in quotes: "1.5 GB".'),
        ('grading.retention = "1G"', "not '1G'. It may be written as a duration such as 5m."),
        ('grading.retention = "1500ms"', "a whole number from 1"),
        ('limits.max_post_bytes = "6M"', "from 256 to 5242880, not '6M'."),
        ('quotas.messages = "1K"', "a whole number"),
    ],
)
def test_a_wrong_amount_is_explained(tmp_path, line, words):
    with pytest.raises(BadSetting, match=re.escape(words)):
        from_file(tmp_path, line)
