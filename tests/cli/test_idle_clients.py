import pytest


@pytest.fixture
def server(start_server):
    return start_server(env={"CHECKERQ_IDLE_TIMEOUT": 1})


def test_silent_half_sent_and_kept_alive_connections_are_all_dropped(server, connect):
    kept_alive = connect(server)
    kept_alive.round_trip()
    silent, half_sent = connect(server), connect(server)
    half_sent.send(b"GET /v1.1 HTTP/1.1\r\nHost: local")
    assert kept_alive.is_dropped()
    assert silent.is_dropped()
    assert half_sent.is_dropped()


def test_a_long_poll_is_not_idle(server, connect):
    parked = connect(server)
    parked.begin("POST", "/checker/v1/queue/jobs/lease?wait=60")
    assert connect(server).is_dropped()
    work = {"type": "demo", "payload": 1}
    server.client().post("/checker/v1/queue/jobs/submission", json=work)
    assert parked.reply()[0] == 201
