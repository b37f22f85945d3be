import io
import ssl
from contextlib import closing

import httpx
import pytest
import trustme
from websockets.exceptions import ConnectionClosed
from websockets.sync import client as websockets

from checkerq.client import Client, Unreachable
from checkerq.client.connection import Connection
from tests.support.server import refusal, run, until


@pytest.fixture
def authority():
    return trustme.CA()


@pytest.fixture
def files(authority, tmp_path):
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
    issued.private_key_pem.write_to_path(tmp_path / "key.pem")
    return {
        "CHECKERQ_TLS_CERTIFICATE": tmp_path / "cert.pem",
        "CHECKERQ_TLS_KEY": tmp_path / "key.pem",
    }


def test_with_a_certificate_the_server_speaks_only_https(start_server, authority, files):
    server, context = start_server(env=files), ssl.create_default_context()
    authority.configure_trust(context)
    client = server.client(verify=context)
    with pytest.raises(httpx.TransportError):
        client.get(f"http://{server.address}/")
    location = client.put("/v1.1/queues/jobs").headers["Location"]
    assert location == f"https://{server.address}/v1.1/queues/jobs"


def test_an_idle_client_does_not_hold_up_stopping(start_server, authority, files):
    server = start_server(env=files | {"CHECKERQ_SHUTDOWN_TIMEOUT": 20})
    context = ssl.create_default_context()
    authority.configure_trust(context)
    server.client(verify=context).get("/")
    server.process.terminate()
    # Well short of the grace period, which waiting for the client would use up.
    assert server.process.wait(15) == 0


@pytest.mark.parametrize(
    ("key", "words"), [("cert.pem", "not a PEM"), ("absent.pem", "No such file"), ("", "together")]
)
def test_a_bad_key_stops_the_server_from_starting(files, tmp_path, key, words):
    env = files | {"CHECKERQ_TLS_KEY": key}
    assert words in refusal(run("serve", "--bind", "127.0.0.1:0", env=env, cwd=tmp_path))


def test_a_large_last_reply_arrives_whole(start_server, authority, files):
    server, context = start_server(env=files), ssl.create_default_context()
    authority.configure_trust(context)
    client = server.client(verify=context, headers={"Connection": "close", "Accept-Encoding": ""})
    work = {"type": "demo", "payload": "x" * 4_000_000}
    reply = client.post("/checker/v1/queue/jobs/submission", json=work)
    assert reply.json()["payload"] == work["payload"]


def test_a_stalled_handshake_is_cut_off(start_server, connect, files):
    wire = connect(start_server(env=files | {"CHECKERQ_READ_TIMEOUT": 1}))
    wire.send(b"\x16\x03\x01")
    # Short of the 60 s that the event loop allows by default.
    wire.sock.settimeout(40)
    assert wire.is_dropped()


def test_a_stalled_handshake_does_not_hold_up_stopping(start_server, connect, authority, files):
    patient = {"CHECKERQ_READ_TIMEOUT": 3600, "CHECKERQ_SHUTDOWN_TIMEOUT": 3600}
    server, context = start_server(env=files | patient), ssl.create_default_context()
    authority.configure_trust(context)
    connect(server)
    server.client(verify=context).get("/")
    assert server.stop() == 0


def test_a_websocket_outlasts_the_timeouts_and_its_messages_are_limited(
    start_server, connect, authority, files
):
    impatient = {"CHECKERQ_READ_TIMEOUT": 1, "CHECKERQ_IDLE_TIMEOUT": 1}
    server, context = start_server(env=files | impatient), ssl.create_default_context()
    authority.configure_trust(context)
    work, greeting = {"type": "demo", "payload": 1}, server.output
    made = server.client(verify=context).post("/checker/v1/queue/jobs/submission", json=work)
    url = made.json()["progress_url"].replace("https:", "wss:")
    with websockets.connect(url, ssl=context, proxy=None) as ws:
        # The end of these clients shows that the timeouts have passed.
        for _ in range(3):
            assert connect(server).is_dropped()
        ws.send("x" * 4096)
        assert ws.ping().wait(20)
        ws.send("x" * 4097)
        with pytest.raises(ConnectionClosed) as closed:
            ws.recv(20)
    assert closed.value.rcvd.code == 1009
    assert connect(server).is_dropped()
    assert (server.stop(), server.output) == (0, greeting)


def test_the_client_checks_certificates_even_for_a_link_from_a_plain_server(
    start_server, authority, files, tmp_path, monkeypatch
):
    url = start_server(env=files).url
    with Client(url, retry_for=0) as client, pytest.raises(Unreachable, match="CERTIFICATE"):
        client.submit("jobs", 1)
    authority.cert_pem.write_to_path(tmp_path / "authority.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "authority.pem"))
    with Client(url, retry_for=0) as client:
        (file,) = client.submit("jobs", 1, files={"a": b"answer"}).files
    with closing(Connection("http://127.0.0.1", None, None, 0)) as plain:
        plain.download(file, target := io.BytesIO())
    assert target.getvalue() == b"answer"


def test_a_renewed_certificate_is_taken_without_a_restart(start_server, authority, files):
    server, renewer = start_server(env=files), trustme.CA()
    renewed = renewer.issue_cert("127.0.0.1")

    def client(trusted):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        trusted.configure_trust(context)
        return server.client(verify=context)

    earlier = client(authority)
    earlier.get("/")
    renewed.cert_chain_pems[0].write_to_path(files["CHECKERQ_TLS_CERTIFICATE"])
    until(lambda: "The earlier certificate stays in use" in server.output)
    assert client(authority).get("/").status_code == 300

    renewed.private_key_pem.write_to_path(files["CHECKERQ_TLS_KEY"])
    until(lambda: "Loaded the renewed" in server.output)
    assert client(renewer).get("/").status_code == earlier.get("/").status_code == 300
    with pytest.raises(httpx.ConnectError, match="CERTIFICATE_VERIFY_FAILED"):
        client(authority).get("/")
