"""The manual's quick start, links, commands and settings."""

import json
import re
import shlex
import subprocess
import tomllib

import click
import pytest

from checkerq import config
from checkerq.cli import main
from tests.support.installs import ROOT
from tests.support.manual import blocks
from tests.support.server import environment

PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/*.md"))]


def every(language):
    return [
        pytest.param(block, id=f"{page.name}-{number}")
        for page in PAGES
        for number, block in enumerate(blocks(page, language))
    ]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def commands():
    for page in PAGES:
        for block in blocks(page, "sh"):
            for found in re.findall(
                r"(?:^|[ (/])checkerq (?!checkerq)([a-z][^|)>\n]*)",
                block.replace("\\\n", " "),
                re.M,
            ):
                yield pytest.param(
                    shlex.split(found, comments=True), id=f"{page.name}: {found[:40]}"
                )


def test_the_quick_start_grades_a_submission(start_server):
    script = blocks(ROOT / "README.md", "sh")[2].replace(
        "http://127.0.0.1:8888", start_server().url
    )
    shown = subprocess.run(["sh", "-ec", script], env=environment(), capture_output=True, text=True)
    last = json.loads(shown.stdout[shown.stdout.rindex('{"id"') :])
    assert (last["state"], last["result"]) == ("SUCCESS", {"answer": 4})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\(docs/([\w-]+\.md)", (ROOT / "README.md").read_text()))
    assert linked == {page.name for page in ROOT.glob("docs/*.md")}


@pytest.mark.parametrize("words", list(commands()))
def test_commands_use_real_names_and_options(words):
    command = main
    while isinstance(command, click.Group):
        command = command.commands[words.pop(0)]
    known = {flag for parameter in command.params for flag in parameter.opts}
    own = words[: words.index("--")] if "--" in words else words
    assert {word.partition("=")[0] for word in own if word.startswith("--")} <= known


@pytest.mark.parametrize("block", every("toml"))
def test_settings_are_accepted(block, tmp_path):
    if "project" in tomllib.loads(block):
        assert all(
            group.startswith("checkerq.")
            for group in tomllib.loads(block)["project"]["entry-points"]
        )
        return
    (tmp_path / "settings.toml").write_text(block)
    secrets = {"CHECKERQ_KEYSTONE_PASSWORD": "kept out of the file"}
    assert config.load(tmp_path / "settings.toml", secrets, {}) != config.load(None, secrets, {})
