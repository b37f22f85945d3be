import pytest

from checkerq import config
from checkerq.errors import BadSetting


def complaint(path=None, environ=None, **flags):
    with pytest.raises(BadSetting) as caught:
        config.load(path, environ or {}, flags)
    [line] = str(caught.value).splitlines()
    return line


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("wrokers = 2", "unknown setting 'wrokers'. Did you mean workers?"),
        ("max_wait = 2", "Did you mean limits.max_wait?"),
        ("[limits]\nworkers = 2", "'limits.workers'. Did you mean workers?"),
        ("[limit]\nmax_wait = 2", "unknown setting 'limit'. Did you mean limits?"),
        ('"two\\nlines" = 2', "unknown setting 'two\\nlines'."),
        ("limits = 5", "limits must be a section, written [limits]."),
        ("workers = 0", "workers must be a whole number from 1 to 256, not 0."),
        ("workers = true", "workers must be a whole number"),
        ("workers = 1.5", "workers must be a whole number"),
        ('workers = "2"', "workers must be a whole number"),
        (f"workers = {10**40}", "workers must be a whole number"),
        ("[grading]\nmax_attempts = -1", "grading.max_attempts must be a whole number from 1"),
        ('data = ""', "data must be text that is not empty."),
        ("store = 5", "store must be text."),
        ("workers = 1\nworkers = 2", "is not valid TOML"),
        ("\nbind = localhost", "line 2"),
        ("\nworkers\N{NO-BREAK SPACE}= 2", "no-break space"),
        ("data = \N{LEFT DOUBLE QUOTATION MARK}queue", "left double quotation mark"),
        pytest.param("workers = " + "9" * 5000, "is not valid TOML", id="endless number"),
        pytest.param("workers = " + "[" * 5000, "is not valid TOML", id="endless nesting"),
    ],
)
def test_a_mistake_in_the_file_is_named_with_the_file(tmp_path, text, expected):
    path = tmp_path / "checkerq.toml"
    path.write_text(text, encoding="utf-8")
    line = complaint(path)
    assert line.startswith(str(path))
    assert expected in line


def test_a_file_that_cannot_be_read_is_named(tmp_path):
    assert f"Cannot read {tmp_path}/none.toml: No such file" in complaint(tmp_path / "none.toml")
    assert f"Cannot read {tmp_path}: Is a directory" in complaint(tmp_path)


def test_an_unknown_variable_is_named_with_the_nearest_one():
    line = complaint(environ={"CHECKERQ_LIMIT_MAX_WAIT": "5"})
    assert line.endswith("'CHECKERQ_LIMIT_MAX_WAIT'. Did you mean CHECKERQ_LIMITS_MAX_WAIT?")


@pytest.mark.parametrize("value", ["", "many", "0", "1.5", "true"])
def test_a_wrong_value_is_named_as_it_was_given(value):
    wrong = f"must be a whole number from 1 to 256, not {value!r}."
    assert complaint(environ={"CHECKERQ_WORKERS": value}) == f"CHECKERQ_WORKERS {wrong}"
    assert complaint(workers=value) == f"--workers {wrong}"


@pytest.mark.parametrize(
    "bind",
    ["8888", ":8888", "localhost", "localhost:65536", "http://localhost:8888", "local\nhost:1"],
)
def test_an_address_needs_a_host_and_a_port(bind):
    assert complaint(bind=bind).startswith("bind must be HOST:PORT")


@pytest.mark.parametrize("folder", ["~no-such-user/queue", "caf\udce9", "a\0b"])
def test_a_data_folder_that_is_no_usable_path_is_named(folder):
    assert complaint(data=folder).startswith(f"data is {folder!r}")


@pytest.mark.parametrize(
    ("name", "value", "other"),
    [
        ("limits.min_message_ttl", 3601, "limits.default_message_ttl (3600)"),
        ("limits.max_claim_ttl", 299, "limits.default_claim_ttl (300)"),
        ("limits.default_claim_grace", 59, "limits.min_claim_grace (60)"),
        ("grading.max_lease_seconds", 59, "grading.lease_seconds (60)"),
        ("grading.retry_delay", 301, "grading.max_retry_delay (300)"),
    ],
)
def test_settings_that_contradict_each_other_are_both_named(name, value, other):
    line = complaint(**{name: value})
    assert f"{name} ({value})" in line
    assert other in line


def test_a_wrong_text_setting_is_not_repeated_as_it_may_hold_a_password():
    assert "hunter2" not in complaint(store=["scheme://ada:hunter2@localhost"])


@pytest.mark.parametrize("header", ["X Org", "X-Org:", "Факультет"])
def test_a_name_that_no_header_can_have_is_refused(header):
    assert "must be a header's name" in complaint(**{"proxy.project_header": header})
