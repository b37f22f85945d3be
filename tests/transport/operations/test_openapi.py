import json
import re
import subprocess
import sys

import pytest
from falcon.inspect import inspect_compiled_router
from openapi_spec_validator import OpenAPIV31SpecValidator

from checkerq.transport.operations.components import Components
from checkerq.transport.operations.openapi import path_of
from checkerq.transport.zaqar.metadata import PATCH_MEDIA_TYPE
from checkerq.validation import named
from tests.support.calls import ok
from tests.support.installs import ROOT, installed
from tests.support.replies import operations
from tests.support.server import environment

NAMES = ROOT / "tests/compatibility/operation_names.txt"
SCHEMATHESIS = ("schemathesis==4.24.3", "jsonschema-rs==0.49.*")
"""It fails on the jsonschema-rs that the server uses, so it has an environment of its own."""
CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_schema_conformance"
)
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
    schema = ok(await api.get("/openapi.json"))["components"]["schemas"]["NewMessages"]
    assert schema["properties"]["messages"]["maxItems"] == 7


async def test_operations_have_names_of_their_own_and_keep_them(api):
    """Generated clients call operations by name. Add a line to the file for a new operation."""
    described = operations(ok(await api.get("/openapi.json")))
    names = {operation["operationId"]: label for label, operation in described.items()}
    assert len(names) == len(described)
    assert all(re.fullmatch(r"[a-z][a-z0-9_]{3,29}", name) for name in names)
    recorded = dict(line.split(" ", 1) for line in NAMES.read_text().splitlines())
    assert {name: label for name, label in names.items() if not name.endswith("_head")} == recorded


async def test_a_description_mentions_only_what_exists(api):
    for protocol in api.node.protocols:
        start = len(protocol.prefix.rstrip("/"))
        routes = {f"{r.method} {path_of(r.template)[start:] or '/'}": r for r in protocol.routes}
        for label, operation in protocol.describe().operations.items():
            route = routes[label]
            assert bool(operation.body) == (route.body is not None), label
            known = {*re.findall(r"{(\w+)", label), *(route.body.names if route.body else ())}
            known |= set(route.query.parameters if route.query else ())
            assert {*operation.notes, *operation.unlisted} <= known, label


async def test_a_later_release_may_add_fields_to_any_reply(api):
    document = ok(await api.get("/openapi.json"))
    schemas, reached = document["components"]["schemas"], set()
    unread = [[op["responses"] for op in operations(document).values()], schemas["Error"]]
    while unread:
        text = json.dumps(unread.pop())
        assert '"additionalProperties": false' not in text
        found = set(re.findall(r"#/components/schemas/(\w+)", text)) - reached
        reached |= found
        unread += [schemas[name] for name in found]
    assert {"Submission", "Queue", "Mark", "Message", "Claim", "Attempt"} <= reached


async def test_the_server_is_the_one_that_was_asked(api):
    for url in ("http://localhost", "http://127.0.0.1:81"):
        assert ok(await api.get(f"{url}/openapi.json"))["servers"] == [{"url": url}]


def test_two_schemas_cannot_share_a_name():
    components = Components()
    components.publish(named("Size", {"type": "integer"}))
    with pytest.raises(ValueError, match="named Size"):
        components.publish(named("Size", {"type": "string"}))


@pytest.mark.first
def test_generated_requests_get_the_declared_replies_and_no_failure(start_server, tmp_path):
    # No long poll may wait. Generated text could spell a URI, so no pool is registered.
    # A HEAD runs the same responder as its GET, so it is left out to save time.
    sealed = (sys.executable, "-c", WITH_NO_WAY_OUT)
    server = start_server(env={"CHECKERQ_LIMITS_MAX_WAIT": 0}, command=sealed)
    described = operations(ok(server.client().get("/openapi.json")))
    of_pools = [
        operation["operationId"]
        for label, operation in described.items()
        if re.match(r"(PUT|PATCH) .*/pools/", label)
    ]
    assert len(of_pools) == 4
    (tmp_path / "hooks.py").write_text(JSON_PATCH_IS_JSON)
    finished = subprocess.run(
        [
            *(installed(*SCHEMATHESIS) / "bin/schemathesis", "run", f"{server.url}/openapi.json"),
            *("--checks", CHECKS, "--phases", "fuzzing", "--mode", "all"),
            *("--seed", "1", "--max-examples", "6", "--suppress-health-check", "all"),
            *("--exclude-operation-id-regex", "|".join([*of_pools, "_head$"])),
            *("--header", "X-Project-Id: generated", "--generation-database", "none"),
        ],
        cwd=tmp_path,
        env=environment(SCHEMATHESIS_HOOKS="hooks", PYTHONPATH=tmp_path),
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stdout[-6000:] + finished.stderr
    assert int(re.search(r"(\d+) generated", finished.stdout)[1]) > 300
