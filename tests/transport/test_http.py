"""HTTP itself, with a small application behind the server's own connections."""

import asyncio
import json
from contextlib import asynccontextmanager

import pytest
import uvicorn
from uvicorn.server import ServerState

from checkerq import turns
from checkerq.config import Config
from checkerq.errors import Unavailable
from checkerq.transport.server.connection import Connection

OFFER_OF_HTTP2 = (b"Connection: Upgrade, HTTP2-Settings", b"Upgrade: h2c", b"HTTP2-Settings: AAMA")


class App:
    """Each path is a method. Every request's body is read first."""

    def __init__(self):
        self.parked, self.resume, self.hung_up = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self.begun, self.sent_bytes = [], 0

    async def __call__(self, scope, receive, send):
        self.begun.append(scope["path"])
        body, more = b"", True
        while more:
            event = await receive()
            body, more = body + event.get("body", b""), event.get("more_body")

        async def reply(*pieces, length=None, headers=()):
            sized = [] if length is None else [(b"content-length", b"%d" % length)]
            headers = [(b"content-type", b"text/plain"), *sized, *headers]
            await send({"type": "http.response.start", "status": 200, "headers": headers})
            for piece in pieces:
                if isinstance(piece, Exception):
                    raise piece
                await send({"type": "http.response.body", "body": piece, "more_body": True})
                self.sent_bytes += len(piece)
            await send({"type": "http.response.body"})

        await getattr(self, scope["path"][1:])(reply, body, receive)

    async def echo(self, reply, body, _):
        await reply(body, length=len(body))

    async def slow(self, reply, body, _):
        self.parked.set()
        await self.resume.wait()
        await reply(b"slow", length=4)

    async def poll(self, reply, body, receive):
        self.parked.set()
        if (await receive())["type"] == "http.disconnect":
            self.hung_up.set()

    async def stream(self, reply, *_):
        await reply(b"one", b"", b"two")

    async def flood(self, reply, *_):
        self.parked.set()
        await reply(*[b"x" * (1 << 20)] * 64, length=64 << 20)

    async def project(self, reply, *_):
        seen = turns.project.get().encode()
        turns.project.set("leaked")
        await reply(seen, length=len(seen))

    async def crash(self, *_):
        raise KeyError("a bug")

    async def inject(self, reply, body, _):
        await reply(length=0, headers=[(b"location", body)])

    async def outage(self, reply, *_):
        await reply(b"part", Unavailable("The pool is away."))

    async def short(self, reply, *_):
        await reply(b"abc", length=4)

    async def long(self, reply, *_):
        await reply(b"abcde", length=4)


@pytest.fixture
def app():
    return App()


@pytest.fixture
def state():
    return ServerState()


@pytest.fixture
def connect(app, state):
    @asynccontextmanager
    async def connect(*requests):
        config = uvicorn.Config(app, interface="asgi3", proxy_headers=False, log_config=None)
        config.load()
        loop = asyncio.get_running_loop()
        async with await loop.create_server(
            lambda: Connection(config, state, {}), "127.0.0.1", 0
        ) as server:
            reader, writer = await asyncio.open_connection(*server.sockets[0].getsockname())
            writer.write(b"".join(requests))
            try:
                async with asyncio.timeout(30):
                    yield reader, writer
            finally:
                writer.transport.abort()
                for connection in list(state.connections):
                    connection.transport.abort()
                await asyncio.sleep(0)

    return connect


def request(path, body=b"", *headers, start=b"POST", version=b"1.1"):
    lines = b"".join(line + b"\r\n" for line in (b"Content-Length: %d" % len(body), *headers))
    return b"%s %s HTTP/%s\r\n%s\r\n%s" % (start, path, version, lines, body)


async def read_head(reader):
    first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
    return int(first.split()[1]), dict(line.split(": ", 1) for line in lines)


async def read_reply(reader):
    status, headers = await read_head(reader)
    return status, await reader.readexactly(int(headers["content-length"]))


async def test_pipelined_requests_run_one_at_a_time_and_are_answered_in_order(connect, app):
    bodies = [b"%d" % number * 3000 for number in range(200)]
    async with connect(request(b"/slow"), *(request(b"/echo", b) for b in bodies)) as (reader, _):
        await app.parked.wait()
        assert app.begun == ["/slow"]
        app.resume.set()
        replies = [await read_reply(reader) for _ in range(201)]
    assert replies == [(200, body) for body in [b"slow", *bodies]]


@pytest.mark.parametrize(
    "behind",
    [request(b"/echo") * 100_000, request(b"/echo", bytes(8 << 20))],
    ids=["many", "large"],
)
async def test_input_that_nobody_reads_yet_is_left_in_the_socket(connect, app, state, behind):
    async with connect(request(b"/slow"), behind):
        await app.parked.wait()
        (connection,) = state.connections
        while connection.transport.is_reading():
            await asyncio.sleep(0)
        assert app.begun == ["/slow"]
        app.resume.set()


async def test_a_reply_is_made_no_faster_than_the_client_takes_it(connect, app):
    async with connect(request(b"/flood")) as (reader, _):
        await app.parked.wait()
        assert app.sent_bytes < 32 << 20
        assert len((await read_reply(reader))[1]) == 64 << 20


async def test_a_hang_up_is_seen_behind_a_pipelined_request(connect, app):
    async with connect(request(b"/poll"), request(b"/echo")) as (_, writer):
        await app.parked.wait()
        writer.close()
        await app.hung_up.wait()
    assert app.begun == ["/poll"]


async def test_a_probe_that_closes_its_side_at_once_still_gets_its_reply(connect):
    async with connect(request(b"/echo", b"up", start=b"GET")) as (reader, writer):
        writer.write_eof()
        assert await read_reply(reader) == (200, b"up")


async def test_nothing_of_one_request_is_left_for_the_next(connect):
    async with connect(request(b"/project") * 2) as (reader, _):
        assert [await read_reply(reader) for _ in range(2)] == [(200, b"")] * 2


async def test_a_client_that_asks_first_is_told_to_send_its_body(connect):
    head = request(b"/echo", b"body", b"Expect: 100-Continue").removesuffix(b"body")
    async with connect(head) as (reader, writer):
        assert (await read_head(reader))[0] == 100
        writer.write(b"body")
        assert await read_reply(reader) == (200, b"body")


async def test_a_stream_is_chunked_unless_the_client_is_too_old(connect):
    async with connect(request(b"/stream"), request(b"/stream", version=b"1.0")) as (reader, _):
        assert (await read_head(reader))[1]["transfer-encoding"] == "chunked"
        assert await reader.readuntil(b"0\r\n\r\n") == b"3\r\none\r\n3\r\ntwo\r\n0\r\n\r\n"
        assert (await read_head(reader))[1] == {"content-type": "text/plain", "connection": "close"}
        assert await reader.read() == b"onetwo"


@pytest.mark.parametrize("step", [1, 7, 1 << 20])
async def test_an_offer_of_http2_is_ignored_however_it_arrives(connect, state, step):
    asked = b"".join(request(b"/echo", body, *OFFER_OF_HTTP2) for body in (b"one", b"", b"two"))
    async with connect(request(b"/echo")) as (reader, _):
        await read_reply(reader)
        (connection,) = state.connections
        for start in range(0, len(asked), step):
            connection.data_received(asked[start : start + step])
        assert [(await read_reply(reader))[1] for _ in range(3)] == [b"one", b"", b"two"]


@pytest.mark.parametrize("line", [b"GET /echo", b"GET /echo HTTP/2.0"])
async def test_another_version_of_http_is_refused(connect, app, line):
    async with connect(line + b"\r\n\r\n") as (reader, _):
        assert (await read_reply(reader))[0] == 505
    assert not app.begun


async def test_the_time_for_a_request_counts_from_its_first_byte(connect, state):
    async with connect(request(b"/echo")) as (reader, _):
        await read_reply(reader)
        (connection,) = state.connections
        connection.data_received(b"P")
        connection.enforce_timeouts(Config(read_timeout=0))
        assert connection.transport.is_closing()
        assert (await read_reply(reader))[0] == 408


async def test_a_reply_to_head_has_no_body(connect):
    asked = request(b"/echo", b"abc", start=b"HEAD"), request(b"/echo", b"next")
    async with connect(*asked) as (reader, _):
        assert (await read_head(reader))[1]["content-length"] == "3"
        assert await read_reply(reader) == (200, b"next")


async def test_nothing_runs_after_a_request_to_close(connect, app):
    asked = request(b"/echo", b"last", b"Connection: close"), request(b"/crash")
    async with connect(*asked) as (reader, _):
        assert (await read_reply(reader), await reader.read()) == ((200, b"last"), b"")
    assert app.begun == ["/echo"]


@pytest.mark.parametrize(
    "bad",
    [
        b"surplus bytes of a body\r\n\r\n",
        request(b"/echo", b"0\r\n\r\n", b"Transfer-Encoding: chunked"),
        request(b"/echo", b"a", b"Content-Length: 2"),
        request(b"/echo", b"", b"Name : value"),
        request(b"host:80", start=b"CONNECT"),
        request(b"host:80", b"", *OFFER_OF_HTTP2, start=b"CONNECT"),
        request(b"/echo", b"", b"Connection: Upgrade", b"Upgrade: websocket", start=b"GET"),
        b"POST /echo HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nnot a size\r\n",
    ],
)
async def test_what_cannot_be_read_is_refused_after_the_replies_before_it(connect, app, bad):
    async with connect(request(b"/echo", b"good"), bad, request(b"/crash")) as (reader, _):
        assert await read_reply(reader) == (200, b"good")
        status, body = await read_reply(reader)
        assert (status, json.loads(body)["code"], await reader.read()) == (400, "bad_request", b"")
    assert app.begun == ["/echo"]


@pytest.mark.parametrize(
    "asked",
    [
        request(b"/crash"),
        request(b"/long"),
        *(request(b"/inject", b"a%sSet-Cookie: b" % end) for end in (b"\r\n", b"\n", b"\r", b"\0")),
    ],
)
async def test_a_failure_before_the_reply_is_a_500_with_nothing_of_that_reply(
    connect, caplog, asked
):
    async with connect(asked) as (reader, _):
        everything = await reader.read()
    assert everything.startswith(b"HTTP/1.1 500 ")
    assert b'"internal_error"' in everything
    assert b"Set-Cookie" not in everything
    assert caplog.records[0].exc_info


@pytest.mark.parametrize(
    ("path", "body", "logged"),
    [(b"/outage", b"4\r\npart\r\n", "The pool is away."), (b"/short", b"abc", "Content-Length")],
)
async def test_a_failure_during_the_reply_leaves_it_visibly_unfinished(
    connect, caplog, path, body, logged
):
    async with connect(request(path)) as (reader, _):
        await read_head(reader)
        assert await reader.read() == body
    assert logged in caplog.text


async def test_a_stream_that_fails_does_not_look_whole_to_a_client_that_knows_no_chunks(connect):
    async with connect(request(b"/outage", version=b"1.0")) as (reader, _):
        with pytest.raises(ConnectionResetError):
            await reader.read()
