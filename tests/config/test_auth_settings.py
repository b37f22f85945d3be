import pytest

from checkerq import config
from checkerq.errors import BadSetting


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"auth": "acounts"}, "one of accounts"),
        ({"auth": "proxy"}, "trusted_proxies must list"),
        ({"auth": "proxy,accounts", "trusted_proxies": "10.0.0.1"}, "cannot combine"),
        ({"auth": "keystone"}, "auth_url must be set"),
        ({"trusted_proxies": "proxy.example"}, "addresses or networks"),
        ({"public_url": "https://user:secret@a.example"}, "no login"),
    ],
)
def test_unsafe_or_incomplete_settings_are_refused(settings, words):
    with pytest.raises(BadSetting, match=words):
        config.load(None, {}, settings)


def test_keystone_roles_come_from_their_own_section_and_the_environment(tmp_path):
    (path := tmp_path / "checkerq.toml").write_text('[keystone.roles]\nmember = ["a"]')
    roles = config.load(path, {"CHECKERQ_KEYSTONE_ROLES_READER": "b, c"}, {}).keystone.roles
    assert (roles.member, roles.reader, roles.admin) == (("a",), ("b", "c"), ())
