import pytest

from checkerq.errors import BadSetting
from checkerq.importing.xqueue_database import overridden
from checkerq.importing.xqueue_settings import Database, read

PYTHON = """\
from .settings import *
raise SystemExit("This file must not be run.")
DATABASES = {"default": {"ENGINE": "django.db.backends.mysql", "HOST": "mysql", "PORT": 3306}}
DATABASES["default"]["PASSWORD"] = "secret"
LOGGING["handlers"].pop("local")
USERS = {"lms": "abc"}
USERS.update({"watcher": "def"})
XQUEUES["extra"] = None
MEDIA_ROOT = os.environ["MEDIA"]
"""


def written(folder, **files):
    for name, text in files.items():
        (path := folder / name.replace("_", ".")).write_text(text)
        yield path


def test_python_is_read_without_being_run(tmp_path):
    settings, unread = read(written(tmp_path, tutor_py=PYTHON))
    database = settings.databases["default"]
    assert (database.host, database.port, database.password) == ("mysql", 3306, "secret")
    assert (settings.users, settings.xqueues) == ({"lms": "abc", "watcher": "def"}, {"extra": None})
    assert unread == [f"{tmp_path}/tutor.py, line 9"]


def test_a_later_file_wins(tmp_path):
    first, second = "MEDIA_ROOT: /old\nUSERS:\n  lms: abc\n", '{\n\t"MEDIA_ROOT": "/new"}'
    settings, _ = read(written(tmp_path, xqueue_yml=first, env_json=second))
    assert (settings.media_root, settings.users) == ("/new", {"lms": "abc"})


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a_yml", "USERS:\n  lms: secret: x", "line 2"),
        ("a_py", "USERS = {'lms': 'secret'", "line 1"),
        ("a_json", '{"USERS": secret}', "Cannot parse"),
        ("a_yml", "secret", "by name"),
        ("a_yml", "USERS: [secret]", "USERS"),
    ],
)
def test_a_bad_file_is_named_and_not_quoted(tmp_path, name, text, words):
    with pytest.raises(BadSetting, match=words) as refusal:
        read(written(tmp_path, **{name: text}))
    assert "secret" not in str(refusal.value).replace(str(tmp_path), "")


def test_a_url_changes_only_the_parts_that_it_gives():
    known = Database("django.db.backends.mysql", "xqueue", "mysql", 3306, "me", "secret")
    moved = overridden(known, "mysql://127.0.0.1:3307")
    assert moved == Database(known.engine, "xqueue", "127.0.0.1", "3307", "me", "secret")
    assert overridden(known, "mysql://you:p%40ss@host/other").password == "p@ss"
