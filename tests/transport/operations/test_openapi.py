import re
import subprocess
import sys

import pytest
from falcon.inspect import inspect_compiled_router
from openapi_spec_validator import OpenAPIV31SpecValidator

from checkerq.transport.zaqar.metadata import PATCH_MEDIA_TYPE
from tests.support.calls import ok
from tests.support.installs import installed
from tests.support.server import environment

SCHEMATHESIS = ("schemathesis==4.24.3", "jsonschema-rs==0.49.*")
"""It fails on the jsonschema-rs that the server uses, so it has an environment of its own."""
JSON_PATCH_IS_JSON = f"""
import schemathesis

schemathesis.serializer.alias("{PATCH_MEDIA_TYPE}", "application/json")
"""
WITH_NO_WAY_OUT = """
from checkerq.cli import main
from checkerq.delivery.http import Http, Undelivered

async def post(*arguments, **options):
    raise Undelivered("Nothing leaves this server.")

Http.post = post
main()
"""


@pytest.fixture
def store_uri(tmp_path):
    return f"sqlite://{tmp_path}/store.db"


async def test_the_document_is_valid_openapi(api):
    OpenAPIV31SpecValidator(ok(await api.get("/openapi.json"))).validate()


async def test_it_has_every_route_that_the_router_has(api):
    paths = ok(await api.get("/openapi.json"))["paths"]
    routed = {
        (re.sub(r":\w+}", "}", route.path), method.method.lower())
        for route in inspect_compiled_router(api.node.app._router)
        for method in route.methods
        if method.function_name == "respond" and method.method != "WEBSOCKET"
    }
    assert {(path, method) for path in paths for method in paths[path]} == routed
    assert ("/checker/v1/queue/{queue_name}/lease", "post") in routed


async def test_it_states_the_limits_that_this_server_enforces(make_api):
    api = await make_api({"limits.max_messages_per_post": 7})
    post = ok(await api.get("/openapi.json"))["paths"]["/v2/queues/{queue_name}/messages"]["post"]
    schema = post["requestBody"]["content"]["application/json"]["schema"]
    assert schema["properties"]["messages"]["maxItems"] == 7


@pytest.mark.first
def test_generated_requests_never_make_the_server_fail(start_server, tmp_path):
    # No long poll may wait. Generated text could spell a URI, so no pool is registered.
    sealed = (sys.executable, "-c", WITH_NO_WAY_OUT)
    server = start_server(env={"CHECKERQ_LIMITS_MAX_WAIT": 0}, command=sealed)
    (tmp_path / "hooks.py").write_text(JSON_PATCH_IS_JSON)
    finished = subprocess.run(
        [
            *(installed(*SCHEMATHESIS) / "bin/schemathesis", "run", f"{server.url}/openapi.json"),
            *("--checks", "not_a_server_error", "--phases", "fuzzing", "--mode", "all"),
            *("--seed", "1", "--max-examples", "6", "--suppress-health-check", "all"),
            *("--exclude-operation-id-regex", "(put|patch)_.*_pools_"),
            *("--header", "X-Project-Id: generated", "--generation-database", "none"),
        ],
        cwd=tmp_path,
        env=environment(SCHEMATHESIS_HOOKS="hooks", PYTHONPATH=tmp_path),
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stdout[-6000:] + finished.stderr
    assert int(re.search(r"(\d+) generated", finished.stdout)[1]) > 300
