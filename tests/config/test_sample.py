"""In etc/checkerq.toml, "# " starts a setting and "## " starts prose."""

import re
import tomllib
from operator import attrgetter

from checkerq import config
from checkerq.config.loading import SETTINGS
from tests.support.installs import ROOT

SAMPLE = ROOT / "etc/checkerq.toml"


def uncommented():
    return re.sub(r"(?m)^# ", "", SAMPLE.read_text(encoding="utf-8"))


def dotted(table, prefix=""):
    for key, value in table.items():
        if isinstance(value, dict):
            yield from dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def test_the_sample_lists_every_setting_with_its_default():
    defaults = {name: attrgetter(name)(config.Config()) for name in SETTINGS}
    listed = {name: list(v) if isinstance(v, tuple) else v for name, v in defaults.items()}
    assert dict(dotted(tomllib.loads(uncommented()))) == listed


def test_the_sample_changes_nothing_as_shipped_or_uncommented(tmp_path):
    edited = tmp_path / "checkerq.toml"
    edited.write_text(uncommented(), encoding="utf-8")
    assert config.load(SAMPLE, {}, {}) == config.load(edited, {}, {}) == config.Config()
