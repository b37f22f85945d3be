import json
import uuid
from contextlib import closing

import pytest

from tests.support.callbacks import Producer
from tests.support.commands import Commands
from tests.support.server import Server, until

NAME = "course-v1:Org+CS1+2026/labs ü"


class Course:
    """A project of its own on the shared server."""

    def __init__(self, server):
        project = uuid.uuid4().hex
        self.http = server.client(project)
        self.checkerq = Commands(server.url, CHECKERQ_PROJECT=project)

    def submit(self, queue=NAME, **fields):
        body = {"type": "sum", "payload": "2 + 2", **fields}
        return self.http.post(f"/checker/v1/queue/{queue}/submission", json=body).json()["id"]

    def lease(self):
        return self.http.post(f"/checker/v1/queue/{NAME}/lease", json={"checker": "box"})

    def one_of_each(self, **fields):
        """The ids of a graded, a leased and a waiting submission."""
        ids = [self.submit(**fields) for _ in range(3)]
        self.lease(), self.lease()
        result = {"state": "SUCCESS", "result": {"score": 1}}
        self.http.patch(f"/checker/v1/submission/{ids[0]}", json=result).raise_for_status()
        return ids

    def states(self, ids):
        found = [self.http.get(f"/checker/v1/submission/{one}").json() for one in ids]
        return [one.get("reason") or one.get("state") or one["code"] for one in found]

    def json(self, *arguments):
        return json.loads(self.checkerq(*arguments, "--json"))


@pytest.fixture(scope="module")
def shared_server(tmp_path_factory):
    with closing(Server(["--bind", "127.0.0.1:0"], tmp_path_factory.mktemp("server"))) as server:
        yield server
        assert "Traceback" not in server.output


@pytest.fixture
def course(shared_server):
    return Course(shared_server)


@pytest.fixture
def producer():
    with closing(Producer()) as producer:
        yield producer


def words(text):
    return [line.split() for line in text.splitlines()]


def test_queues_are_listed_and_shown_with_what_waits_and_why(course):
    course.one_of_each()
    course.submit("idle")
    _, busy, idle = course.checkerq("queue", "list").splitlines()
    assert busy.removeprefix(NAME).split()[:2] == ["1", "1"]
    assert course.json("queue", "show", "idle")["waiting"]["description"] in idle
    assert [queue["submitted"] for queue in course.json("queue", "list")] == [3, 1]
    shown = words(course.checkerq("queue", "show", NAME))
    assert ["leased", "1"] in shown
    assert ["paused", "no"] in shown


def test_a_paused_queue_hands_out_nothing_until_it_is_resumed(course):
    course.submit()
    course.checkerq("queue", "pause", NAME)
    assert course.lease().status_code == 204
    assert "paused" in course.checkerq("queue", "list")
    course.checkerq("queue", "resume", NAME)
    assert course.lease().status_code == 201


@pytest.mark.parametrize(
    "command",
    [f"queue {verb}" for verb in ("show", "pause", "resume", "purge", "delete")]
    + [f"submission {verb}" for verb in ("list", "purge", "regrade")],
)
def test_a_mistyped_queue_is_refused_and_not_created(course, command):
    assert "no queue 'jbos'" in course.checkerq.refusal(*command.split(), "jbos")
    assert "empty" in course.checkerq.refusal(*command.split(), "", status=2)
    assert course.json("queue", "list") == []


@pytest.mark.parametrize("answer", ["n\n", ""])
def test_nothing_is_changed_without_a_yes(course, answer):
    ids = course.one_of_each()
    for command in (
        ("queue", "purge", NAME),
        ("queue", "delete", NAME),
        ("submission", "purge", NAME),
        ("submission", "regrade", NAME),
        ("submission", "delete", ids[2]),
    ):
        ended = course.checkerq.run(*command, stdin=answer)
        assert (ended.exit_code, "--yes" in ended.stderr) == (1, True)
    listed = course.json("submission", "list", NAME)
    assert [one["state"] for one in listed] == ["PENDING", "LEASED", "SUCCESS"]


def test_purging_a_queue_cancels_what_waits_and_tells_its_producer(course, producer):
    ids = course.one_of_each(callback=producer.url)
    assert course.checkerq.run("queue", "purge", NAME, stdin="y\n").exit_code == 0
    assert course.states(ids) == ["SUCCESS", "LEASED", "cancelled"]
    assert until(lambda: producer.told.get(ids[2]))["reason"] == "cancelled"


def test_deleting_a_queue_tells_every_producer_first(course, producer):
    ids = course.one_of_each(callback=producer.url)
    course.checkerq("queue", "delete", NAME, "--yes")
    assert [producer.told[one]["state"] for one in ids] == ["SUCCESS", "EXPIRED", "EXPIRED"]
    assert course.states(ids) == ["not_found"] * 3
    assert course.json("queue", "list") == []


def test_a_queue_that_owes_a_callback_is_deleted_only_by_force(course, producer):
    producer.status = 503
    ids = [course.submit(callback=producer.url)]
    assert "not been told" in course.checkerq.refusal("queue", "delete", NAME, "-y", "--wait", 0)
    assert course.states(ids) == ["cancelled"]
    course.checkerq("queue", "delete", NAME, "-y", "--force")
    assert course.states(ids) == ["not_found"]


def test_submissions_are_listed_newest_first_across_pages(course):
    ids = [course.submit(owner="ada" if n % 50 == 0 else "bob") for n in range(105)]

    def listed(*options):
        return [one["id"] for one in course.json("submission", "list", NAME, *options)]

    assert listed("--limit", 0) == ids[::-1]
    assert listed("--limit", 2, "--oldest-first") == ids[:2]
    assert listed("--owner", "ada") == [ids[100], ids[50], ids[0]]
    assert listed("--state", "leased") == []
    cut = course.checkerq.run("submission", "list", NAME)
    assert (len(words(cut.stdout)), "--limit 0" in cut.stderr) == (51, True)


def test_a_submission_is_shown_with_its_result_and_attempts(course):
    shown = words(course.checkerq("submission", "show", course.one_of_each()[0]))
    assert ["result", '{"score":1}'] in shown
    assert (shown[-1][0], shown[-1][-2]) == ("box", "settled")
    assert "no such submission" in course.checkerq.refusal("submission", "show", "../queue")


def test_a_payloads_numbers_are_shown_exactly(course):
    number = "0.1234567890123456789012345678901"
    body = f'{{"type": "sum", "payload": [{number}]}}'
    made = course.http.post("/checker/v1/queue/jobs/submission", content=body).json()["id"]
    assert number in course.checkerq("submission", "show", made)
    assert number in course.checkerq("submission", "show", made, "--json")


def test_users_text_never_reaches_the_terminal_as_controls(course):
    text = "a\x1b[2J\x9b\x7f\r\u202e😀"
    queue = "jobs\u202e"
    made = course.submit(queue, owner=text, payload=text)
    for command in (("queue", "list"), ("submission", "list", queue), ("submission", "show", made)):
        for printed in (course.checkerq(*command), course.checkerq(*command, "--json")):
            assert "\\u202e" in printed
            assert printed.replace("\n", "").isprintable()
    assert course.json("submission", "show", made)["payload"] == text


def test_deleting_submissions_cancels_the_open_ones_and_refuses_the_finished(course):
    ids = course.one_of_each()
    ended = course.checkerq.run("submission", "delete", *ids, "--yes")
    assert ended.exit_code == 1
    assert f"{ids[0]}: The submission already has its final state" in ended.stderr
    assert course.states(ids) == ["SUCCESS", "cancelled", "cancelled"]


def test_purging_submissions_cancels_only_those_chosen(course):
    ids = [*course.one_of_each(owner="ada"), course.submit(owner="bob")]
    course.checkerq("submission", "purge", NAME, "--owner", "ada", "--state", "pending", "-y")
    assert course.states(ids) == ["SUCCESS", "LEASED", "cancelled", "PENDING"]
    assert "Cancelled 2" in course.checkerq("submission", "purge", NAME, "-y")
    assert course.states(ids) == ["SUCCESS", *["cancelled"] * 3]


def test_regrading_queues_only_what_matches(course):
    graded = course.one_of_each(owner="ada")[0]
    regrade = ("submission", "regrade", NAME, "--yes")
    for other in (
        ("--owner", "bob"),
        ("--state", "error"),
        ("--type", "essay"),
        ("--id", "unknown"),
        ("--until", "2001-01-01"),
        ("--since", "2999-01-01T00:00:00Z"),
    ):
        assert course.json(*regrade, *other)["count"] == 0
    (made,) = course.json(*regrade, "--owner", "ada", "--since", "2001-01-01")["ids"]
    assert course.json("submission", "show", made)["regrade_of"] == graded


def test_an_open_server_needs_no_project(shared_server):
    shared_server.client().put("/v2/queues/jobs").raise_for_status()
    assert Commands(shared_server.url)("queue", "delete", "jobs", "--yes") == "Deleted jobs.\n"


def test_a_key_brings_its_own_project_and_role(start_server, tmp_path):
    def key(role):
        account = (role, "--project", "cs", "--role", role, "--data", tmp_path / "data")
        return Commands(None)("account", "add", *account).strip()

    admin, reader = key("admin"), key("reader")
    server = start_server("--auth", "accounts", "--data", "data")
    server.client("cs").put("/v2/queues/jobs", headers={"X-Auth-Token": admin}).raise_for_status()
    checkerq = Commands(server.url)
    assert "needs credentials" in checkerq.refusal("queue", "show", "jobs")
    assert "role" in checkerq.refusal("queue", "delete", "jobs", "-y", "--key", reader)
    assert checkerq("queue", "delete", "jobs", "-y", "--key", admin) == "Deleted jobs.\n"


def test_queue_settings_take_sizes_and_durations(course):
    course.checkerq("queue", "set", NAME, "retention=30d", "max_file_bytes=1M", "max_attempts=5")
    settings = course.json("queue", "show", NAME)["settings"]
    changed = [settings[name] for name in ("retention", "max_file_bytes", "max_attempts")]
    assert changed == [30 * 86_400, 1 << 20, 5]
    assert "a duration" in course.checkerq.refusal("queue", "set", NAME, "retention=1G", status=2)
    assert "a duration" in course.checkerq.refusal("queue", "delete", NAME, "--wait=nan", status=2)
    course.checkerq("queue", "delete", NAME, "--wait", "2m", "--yes")
