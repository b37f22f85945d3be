"""openstacksdk against a real server. It needs a Keystone to log in to, which is a stand-in."""

import subprocess

from tests.clients import openstacksdk_v2 as script
from tests.support.identity import SERVICE_PASSWORD
from tests.support.installs import installed
from tests.support.server import environment


def test_the_unchanged_sdk_uses_every_resource(start_server, identity):
    settings = identity.settings | {"keystone.roles.member": "service"}
    env = {f"CHECKERQ_{name.upper().replace('.', '_')}": v for name, v in settings.items()}
    identity.tokens["service-token"] = identity.document(["service"], "service", "aodh")
    python = installed("--no-compile", "openstacksdk==4.22.0") / "bin/python"
    arguments = [script.__file__, start_server(env=env).url, identity.url, SERVICE_PASSWORD]
    done = subprocess.run(
        [python, "-I", *arguments], env=environment(), capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == ["queues", "messages", "claims", "subscriptions"]
