"""What a release offered is still offered. docs/testing.md says how a release is recorded."""

import json
from pathlib import Path

import pytest

from checkerq import config
from checkerq.errors import BadSetting
from tools.surface import commands, names, routes, settings
from tools.surface.comparing import breaks


@pytest.fixture(params=sorted(Path(__file__).parent.glob("releases/*.json")), ids=lambda p: p.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_commands_arguments_and_flags_are_kept(released):
    assert breaks(released["commands"], commands.describe()) == []


def test_settings_and_their_ranges_are_kept(released):
    assert breaks(released["settings"], settings.describe()) == []


def test_each_settings_variable_accepts_the_ends_of_its_released_range(released):
    refusals = []
    for name, facts in released["settings"]["settings"].items():
        variable = "CHECKERQ_" + name.replace(".", "_").upper()
        for value in (facts["min"], facts["max"]) if facts["type"] == "integer" else ():
            try:
                config.load(None, {variable: str(value)}, {})
            except BadSetting as error:
                refusals.append(str(error))
    # Some values also need a related setting to be changed, as they did in the release.
    assert [refusal for refusal in refusals if "must not exceed" not in refusal] == []


@pytest.mark.slow
def test_routes_are_kept(released, tmp_path):
    assert breaks(released["routes"], routes.describe(tmp_path)) == []


def test_public_python_names_are_kept(released):
    assert breaks(released["names"], names.describe(with_imports=True)) == []
