import json
import re
import shutil
import subprocess
from importlib.metadata import version

import pytest

from tests.support.server import environment, run

MESSAGES = "/v1.1/queues/jobs/messages"


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_the_commands_in_the_greeting_submit_work_and_lease_it(start_server):
    server = start_server(fork=False)
    commands = re.findall(r"(?m)^ +(curl .*)", server.output.replace("\\\n", ""))
    submitted, leased = (
        json.loads(subprocess.check_output(["sh", "-c", command], env=environment(), timeout=60))
        for command in commands
    )
    assert [(s["id"], s["payload"]) for s in leased["submissions"]] == [(submitted["id"], "2 + 2")]


def test_the_greeting_points_to_both_home_documents(start_server):
    server = start_server(fork=False)
    homes = re.findall(r"http://\S+", server.output.partition("Every route")[2])
    assert len(homes) == 2
    for home in homes:
        assert server.client().get(home).json()["resources"]


def test_data_goes_to_a_private_folder_in_the_working_directory(start_server, tmp_path):
    server = start_server(fork=False)
    folder = tmp_path / "checkerq-data"
    assert (folder / "checkerq.db").is_file()
    assert folder.stat().st_mode & 0o077 == 0
    assert str(folder) in server.output


def test_a_data_folder_is_created_whatever_its_name(start_server, tmp_path):
    folder = "new/Zoë's 100%25 #1?"
    client = start_server("--data", folder).client()
    assert client.post(MESSAGES, json={"messages": [{"body": 1}]}).status_code == 201
    assert (tmp_path / folder / "checkerq.db").is_file()
    assert not (tmp_path / "checkerq-data").exists()


@pytest.mark.parametrize(
    ("arguments", "env"),
    [(["--config", "my.toml"], {}), ([], {"CHECKERQ_CONFIG": "my.toml"})],
    ids=["flag", "variable"],
)
def test_the_file_the_environment_and_flags_all_reach_the_server(
    start_server, tmp_path, arguments, env
):
    text = 'data = "from-file"\r\n[limits]\r\nmax_messages_per_post = 2\r\nmin_message_ttl = 9\r\n'
    (tmp_path / "my.toml").write_bytes(text.encode("utf-16"))
    env = {**env, "CHECKERQ_LIMITS_MIN_MESSAGE_TTL": 5, "CHECKERQ_DATA": "from-variable"}
    client = start_server(*arguments, "--data", "from-flag", env=env).client()
    message = {"body": 1, "ttl": 5}
    assert client.post(MESSAGES, json={"messages": [message] * 2}).status_code == 201
    assert client.post(MESSAGES, json={"messages": [message] * 3}).status_code == 400
    assert [folder.name for folder in tmp_path.glob("from-*")] == ["from-flag"]


def test_the_command_reports_its_version():
    assert run("--version").stdout.split()[-1] == version("checkerq")
