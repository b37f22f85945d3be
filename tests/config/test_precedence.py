import pytest

from checkerq import config


@pytest.fixture
def load(tmp_path):
    def load(text="", environ=None, **flags):
        path = tmp_path / "checkerq.toml"
        path.write_text(text)
        return config.load(path, environ or {}, flags)

    return load


def test_with_no_settings_one_process_serves_an_embedded_store_on_loopback(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loaded = config.load(None, {}, {})
    assert (loaded.bind, loaded.workers) == ("127.0.0.1:8888", 1)
    assert loaded.store_uri == f"sqlite://{tmp_path}/checkerq-data/checkerq.db"


def test_the_environment_beats_the_file_and_a_flag_beats_both(load):
    text, environ = "workers = 2", {"CHECKERQ_WORKERS": "3"}
    assert load(text).workers == 2
    assert load(text, environ).workers == 3
    assert load(text, environ, workers="4").workers == 4


def test_a_flag_that_was_not_given_overrides_nothing(load):
    assert load("workers = 2", workers=None).workers == 2


def test_overriding_one_setting_keeps_the_rest_of_its_section(load):
    text = "[limits]\nmax_wait = 5\nmax_nesting = 9"
    limits = load(text, {"CHECKERQ_LIMITS_MAX_WAIT": "7"}).limits
    assert limits == config.Limits(max_wait=7, max_nesting=9)


def test_a_dotted_key_is_the_same_as_a_section(load):
    assert load("grading.max_attempts = 7").grading.max_attempts == 7


def test_a_data_folder_beats_a_store_from_a_weaker_source(load):
    assert load('store = "sqlite:///a.db"', data="/b").store_uri == "sqlite:///b/checkerq.db"


def test_a_store_beats_a_data_folder_from_the_same_source(load):
    assert load('store = "sqlite:///a.db"\ndata = "/b"').store_uri == "sqlite:///a.db"


def test_a_range_is_judged_after_all_sources_are_merged(load):
    environ = {"CHECKERQ_LIMITS_MIN_CLAIM_TTL": "10"}
    assert load("limits.default_claim_ttl = 10", environ).limits.default_claim_ttl == 10


def test_a_tilde_in_the_data_folder_is_the_home_folder(load, monkeypatch):
    monkeypatch.setenv("HOME", "/home/ada")
    assert load('data = "~/queue"').store_uri == "sqlite:///home/ada/queue/checkerq.db"


def test_a_variable_from_a_windows_env_file_loses_its_carriage_return(load):
    assert load("", {"CHECKERQ_BIND": "localhost:80\r"}).bind == "localhost:80"


@pytest.mark.parametrize(
    "variable",
    ["WORKERS", "CHECKERQ_KEY", "CHECKERQ_TEST_MONGOD", "CHECKERQ_SERVICE_HOST", "CHECKERQ_PORT"],
)
def test_variables_meant_for_other_programs_are_left_alone(load, variable):
    assert load("", {variable: "5"}) == config.Config()
