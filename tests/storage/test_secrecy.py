import pytest

from checkerq.storage.secrecy import masked_options, masked_uri


@pytest.mark.parametrize(
    ("uri", "masked"),
    [
        ("mongodb://me:hush@a:1,b:2/db?w=1", "mongodb://me:***@a:1,b:2/db?w=1"),
        ("mongodb+srv://me:hu%40sh@a/", "mongodb+srv://me:***@a/"),
        ("mongodb://me:h@u/s:h?\n@a/", "mongodb://me:***@a/"),
        ("mongodb://:hush@a/", "mongodb://:***@a/"),
        ("mongodb://team/me:hush@a/", "mongodb://team/me:***@a/"),
        ("mongodb://me:hush&token=x@a/", "mongodb://me:***"),
        ("x://a/?keyFilePassword=hush&w=1", "x://a/?keyFilePassword=***&w=1"),
        ("x://a:1/?password=hu@sh", "x://a:***"),
        ("x://me:hush@a/?w=1;Token=hush", "x://me:***@a/?w=1;Token=***"),
        ("x://a/?authMechanismProperties=K:hush", "x://a/?authMechanismProperties=***"),
    ],
)
def test_secrets_in_a_uri_are_masked(uri, masked):
    assert masked_uri(uri) == masked


@pytest.mark.parametrize("uri", ["mongodb://a:1/db", "mongodb://me@a:1/", "sqlite:///a:b@c.db"])
def test_a_uri_with_no_secret_is_unchanged(uri):
    assert masked_uri(uri) == uri


def test_options_that_hold_a_secret_at_any_depth_are_masked():
    plain = {"database": "tokens", "limits": {"sizes": [1, 2]}}
    secret = {"Password": "hush", "auth": [{"api_token": "hush"}], "mirror": "x://me:hush@a/"}
    assert masked_options(plain | secret) == plain | dict.fromkeys(secret, "***")
