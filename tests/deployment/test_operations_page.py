import re
import shlex
import tomllib

from checkerq import config
from tests.support.commands import Commands
from tests.support.installs import ROOT

PAGE = (ROOT / "docs/operations.md").read_text()


def test_the_pages_commands_run(start_server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "checkerq.toml").touch()
    server = start_server()
    server.client().put("/v2/queues/cs101").raise_for_status()
    commands = re.findall(r"(?m)^checkerq (.+)", PAGE)
    for command in commands:
        Commands(server.url)(*shlex.split(command))
    assert len(commands) > 5


def test_the_pages_settings_load(tmp_path):
    first, second, third = re.findall(r"(?s)```toml\n(.*?)```", PAGE)
    for block in (first, second, third):
        (tmp_path / "checkerq.toml").write_text(block)
        assert config.load(tmp_path / "checkerq.toml", {}, {}).bind == tomllib.loads(block)["bind"]
