from tests.support.commands import Commands
from tests.support.mongod import free_port
from tests.support.server import refusal, run


def closed_url():
    return f"http://127.0.0.1:{free_port()}"


def test_the_flag_overrides_the_environment(start_server):
    url = start_server().url
    assert Commands(closed_url())("pool", "list", "--json", "--url", f"{url}/") == "[]\n"


def test_no_server_there_is_one_line_that_names_the_url():
    url = closed_url()
    assert f"No answer from {url}" in refusal(run("pool", "list", env={"CHECKERQ_URL": url}), 1)


def test_a_url_without_a_scheme_is_a_usage_mistake():
    address = closed_url().removeprefix("http://")
    assert "--url must be like" in Commands(address).refusal("flavor", "list", status=2)


def test_a_server_on_this_machine_is_not_reached_through_a_proxy(start_server):
    commands = Commands(start_server().url, http_proxy=closed_url())
    assert commands("pool", "list", "--json") == "[]\n"


def test_an_empty_project_is_not_taken_for_the_default_one(start_server):
    assert "X-Project-Id" in Commands(start_server().url).refusal("queue", "list", "--project", "")
