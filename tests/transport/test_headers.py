import pytest

from tests.support.calls import CHECKER_QUEUE, QUEUE, length, ok, queue_names, refused, submit
from tests.support.stores import sqlite_only

ZAQAR_ROUTES = [
    ("GET", "/v1.1/queues"),
    *((method, QUEUE) for method in ("GET", "PUT", "DELETE")),
    ("GET", f"{QUEUE}/stats"),
    *((method, f"{QUEUE}/messages") for method in ("GET", "POST", "DELETE")),
    *((method, f"{QUEUE}/messages/1") for method in ("GET", "DELETE")),
    ("POST", f"{QUEUE}/claims"),
    *((method, f"{QUEUE}/claims/1") for method in ("GET", "PATCH", "DELETE")),
]


@pytest.mark.parametrize("header", ["X-Project-Id", "Client-ID"])
@sqlite_only
async def test_every_zaqar_data_route_needs_both_id_headers(api, header):
    del api.headers[header]
    for method, path in ZAQAR_ROUTES:
        refused(await api.request(method, path), 400, header)


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("X-Project-Id", b""),
        ("X-Project-Id", b"p" * 257),
        ("X-Project-Id", b"caf\xe9"),
        ("Client-ID", b""),
        ("Client-ID", b"worker-1"),
        ("Client-ID", b"g" * 32),
        ("Client-ID", b"a" * 33),
        ("Client-ID", b"\xff" * 32),
    ],
)
@sqlite_only
async def test_a_bad_id_header_is_named(api, header, value):
    refused(await api.put(QUEUE, headers={header: value}), 400, header)
    assert await queue_names(api) == []


async def test_the_checker_api_needs_no_header_and_uses_the_default_project(api):
    api.headers.clear()
    await submit(api)
    api.headers["X-Project-Id"] = "default"
    assert await length(api) == 1


@pytest.mark.parametrize("host", ["localhost:9", "LOCALHOST", "127.0.0.1:8888", "[::1]:8888"])
@sqlite_only
async def test_urls_use_the_local_host_that_was_asked_for(api, host):
    headers = {"Host": host, "Origin": f"http://{host}"}
    assert (await api.put(QUEUE, headers=headers)).headers["Location"] == f"http://{host}{QUEUE}"
    assert ok(await api.get(CHECKER_QUEUE, headers=headers))["url"].startswith(f"http://{host}/")


@pytest.mark.parametrize(
    ("header", "value", "status"),
    [
        ("Host", "site.example", 403),
        ("Host", "localhost.site.example", 403),
        ("Host", "127.0.0.1.site.example:8888", 403),
        ("Host", "192.0.2.7", 403),
        ("Host", "site.example@localhost", 400),
        ("Host", "localhost/path", 400),
        ("Host", "[::::]", 400),
        ("Origin", "https://site.example", 403),
        ("Origin", "http://localhost:3000", 403),
        ("Origin", "null", 403),
    ],
)
@sqlite_only
async def test_an_open_server_refuses_a_foreign_host_or_origin(api, header, value, status):
    body = {"type": "essay", "payload": 1}
    for method, path in [
        ("GET", "/"),
        ("GET", "/v1.1/health"),
        ("PUT", QUEUE),
        ("POST", f"{CHECKER_QUEUE}/submission"),
    ]:
        refused(await api.request(method, path, json=body, headers={header: value}), status, header)
    assert await queue_names(api) == []
