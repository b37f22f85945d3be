"""Opt-in. CHECKERQ_TEST_KEYSTONE_URL is a Keystone's /v3 URL, and CHECKERQ_TEST_KEYSTONE_PASSWORD
is the password of its user admin, in the project admin."""

import os
import subprocess
import uuid
from contextlib import closing

import httpx
import pytest

from tests.clients import zaqarclient_keystone as script
from tests.support.calls import ok
from tests.support.installs import installed
from tests.support.lms import Site
from tests.support.server import environment, until
from tests.support.v2 import QUEUE, SUBSCRIPTIONS

URL = os.environ.get("CHECKERQ_TEST_KEYSTONE_URL")
PASSWORD = os.environ.get("CHECKERQ_TEST_KEYSTONE_PASSWORD")

pytestmark = pytest.mark.skipif(not URL, reason="CHECKERQ_TEST_KEYSTONE_URL names no Keystone")


@pytest.fixture
def server(start_server):
    login = {"AUTH_URL": URL, "USERNAME": "admin", "PASSWORD": PASSWORD, "PROJECT_NAME": "admin"}
    env = {f"CHECKERQ_KEYSTONE_{name}": value for name, value in login.items()}
    env |= {"CHECKERQ_KEYSTONE_TIMEOUT": 60, "CHECKERQ_DELIVERY_ALLOW": "127.0.0.1"}
    return start_server("--auth", "keystone", env=env)


@pytest.fixture
def keystone():
    with httpx.Client(base_url=URL, trust_env=False, timeout=60) as client:
        client.headers["X-Auth-Token"] = token_of(client, "admin")
        yield client


def token_of(keystone, name):
    """Each user has a project of the same name."""
    named = {"name": name, "domain": {"id": "default"}}
    identity = {"methods": ["password"], "password": {"user": named | {"password": PASSWORD}}}
    auth = {"identity": identity, "scope": {"project": named}}
    return keystone.post("/auth/tokens", json={"auth": auth}).headers["X-Subject-Token"]


def test_the_unchanged_client_logs_in_through_keystone(server):
    assert server.client().get("/v1.1/queues", headers={"X-Auth-Token": "x"}).status_code == 401
    python = installed("python-zaqarclient==3.0.1") / "bin/python"
    done = subprocess.run(
        [python, "-I", script.__file__, server.url, URL],
        env=environment(OS_PASSWORD=PASSWORD),
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr


def test_a_trust_subscriber_gets_the_users_token_until_it_unsubscribes(server, keystone):
    name = uuid.uuid4().hex
    project = ok(keystone.post("/projects", json={"project": {"name": name}}), 201)["project"]["id"]
    new_user = {"user": {"name": name, "password": PASSWORD}}
    user = ok(keystone.post("/users", json=new_user), 201)["user"]["id"]
    (role,) = ok(keystone.get("/roles?name=member"))["roles"]
    ok(keystone.put(f"/projects/{project}/users/{user}/roles/{role['id']}"), 204)
    client = server.client()
    client.headers["X-Auth-Token"] = token_of(keystone, name)

    def trusts():
        return ok(keystone.get("/OS-TRUST/trusts", params={"trustor_user_id": user}))["trusts"]

    with closing(Site().start()) as mistral:
        body = {"subscriber": f"trust+{mistral.url}", "ttl": 220_367_260_800}
        ok(client.post(SUBSCRIPTIONS, json=body), 201)
        (trust,) = trusts()
        borrowed = {"subscriber": f"trust+{mistral.url}/2", "options": {"trust_id": trust["id"]}}
        ok(client.post(SUBSCRIPTIONS, json=borrowed), 201)
        ok(client.post(f"{QUEUE}/messages", json={"messages": [{"body": 1}]}), 201)
        until(lambda: len(mistral.posts) == 2)
    for post in mistral.posts:
        asked = {"X-Subject-Token": post.headers["X-Auth-Token"]}
        token = ok(keystone.get("/auth/tokens", headers=asked))["token"]
        assert (token["user"]["id"], token["project"]["id"]) == (user, project)
        assert {role["name"] for role in token["roles"]} == {"member", "reader"}
    ok(client.delete(QUEUE), 204)
    until(lambda: not trusts())
