import msgspec
import pytest

from checkerq.client import Client, ClientError, Event, LeaseLost, Refused, Submission
from tests.support.server import run, until
from tests.support.workers import output_of


def test_work_goes_to_a_checker_and_its_result_comes_back(client, queue):
    name, payload = f"{queue}:Org+CS1/é ?#%", {"n": 10**40, "$a.b": None}
    sent = client.submit(name, payload, owner="o1", requires={"env": "c"})
    assert client.lease(name, wait=0) is None
    with client.lease(f"{queue}:*", capabilities={"env": ["c"]}, checker="c1") as lease:
        assert (lease.submission.queue, lease.submission.payload) == (name, payload)
        lease.succeed({"score": 1}, {"log.txt": b"fine"})
    ended = client.wait(sent.id)
    assert (ended.state, ended.result, ended.owner) == ("SUCCESS", {"score": 1}, "o1")
    assert ended.attempts[0].checker == "c1"
    assert output_of(client, ended) == {"log.txt": b"fine"}


def test_files_keep_their_names_and_bytes(shared_server, client, queue):
    names = ["a.py", "src/b.c", "submission", 'q"uo;te\\', "line\nbreak", "é.txt"]
    files = {name: name.encode() + bytes(range(256)) for name in names} | {"empty": b""}
    sent = client.submit(queue, None, files=files)
    assert {file.name: client.download(file) for file in sent.files} == files
    with (
        Client(shared_server.url, retry_for=0) as once,
        pytest.raises(ClientError, match="damaged"),
    ):
        once.download(msgspec.structs.replace(sent.files[0], sha256="0" * 64))


def test_a_wait_that_runs_out_gives_the_place_in_line(client, queue):
    client.submit(queue, 1)
    waiting = client.wait(client.submit(queue, 2).id, 0.1)
    assert (waiting.final, waiting.position) == (False, 2)


def test_following_gives_the_place_then_each_event_once_then_the_end(client, queue):
    news = client.follow(client.submit(queue, 1).id)
    assert next(news).position == 1
    with client.lease(queue) as lease:
        assert lease.progress("STARTED")
        assert next(news) == Event(command="STARTED")
        assert not lease.progress("NONSENSE")
        lease.progress("TASK", "t1", "FAILED")
        lease.fail({"error": "no compiler"})
    task, *events, last = news
    assert task == Event(command="TASK", task_id="t1", task_state="FAILED")
    assert [event.command for event in events] == ["FAILED", "FINISHED"]
    assert isinstance(last, Submission)
    assert (last.state, last.result) == ("ERROR", {"error": "no compiler"})


def test_leaving_a_lease_hands_it_back_and_only_an_exception_is_a_failure(client, queue):
    sent = client.submit(queue, 1)
    with client.lease(queue):
        pass
    assert client.get(sent.id).failures == 0
    with pytest.raises(OSError, match="disk full"), client.lease(queue):
        raise OSError("disk full")
    after = client.get(sent.id)
    assert (after.state, after.failures) == ("PENDING", 1)
    assert "disk full" in after.attempts[-1].error


def test_a_checker_learns_that_its_work_was_cancelled(client, queue):
    sent = client.submit(queue, 1)
    with client.lease(queue, heartbeat=1) as lease:
        client.cancel(sent.id)
        client.cancel(sent.id)
        assert until(lambda: lease.lost) == "already_final"
        with pytest.raises(LeaseLost):
            lease.succeed(1)


def test_a_refused_result_leaves_the_lease_alive(client, queue):
    sent = client.submit(queue, {"student": "", "problem": ""}, type="coderesponse")
    with client.lease(queue) as lease:
        with pytest.raises(Refused) as refusal:
            lease.succeed({"score": "high"})
        assert refusal.value.status == 400
        with pytest.raises(ClientError, match="JSON"):
            lease.succeed({"correct": True, "score": float("nan"), "msg": ""})
        lease.succeed({"correct": True, "score": 1, "msg": ""})
    with pytest.raises(Refused) as refusal:
        client.cancel(sent.id)
    assert refusal.value.code == "already_final"


def test_a_key_gives_its_role_and_polls_fit_the_servers_limit(start_server, tmp_path):
    add = ("account", "add", "lms", "--project", "cs", "--role", "producer")
    key = run(*add, "--data", tmp_path / "data").stdout
    server = start_server(
        "--auth", "accounts", "--data", "data", env={"CHECKERQ_LIMITS_MAX_WAIT": 0}
    )
    with Client(server.url) as stranger, pytest.raises(Refused) as refusal:
        stranger.submit("q", 1)
    assert refusal.value.status == 401
    with Client(server.url, key=key) as producer:
        assert producer.wait(producer.submit("q", 1).id, 0.5).position == 1
        with pytest.raises(Refused, match="role"):
            producer.lease("q")


@pytest.mark.parametrize("url", ["", "localhost:1", "ftp://localhost", "http://", "http://[::1"])
def test_an_unusable_url_is_refused_at_once(url):
    with pytest.raises(ClientError, match="must be like"):
        Client(url)
