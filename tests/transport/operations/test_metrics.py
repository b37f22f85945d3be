import re
import uuid
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from checkerq.tenancy.attention import SURVEYED_EVERY
from checkerq.transport.operations.metrics import NAMED_QUEUES
from tests.support import calls
from tests.support.calls import ok
from tests.support.server import until

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[3]


class Scrape:
    def __init__(self, response):
        assert response.status_code == 200, response.text
        self.families = list(text_string_to_metric_families(response.text))
        self.samples = [sample for family in self.families for sample in family.samples]

    def named(self, name, **labels):
        wanted = (s for s in self.samples if s.name == f"checkerq_{name}")
        return [sample for sample in wanted if labels.items() <= sample.labels.items()]

    def __call__(self, name, **labels):
        return sum(sample.value for sample in self.named(name, **labels))


async def scrape(api):
    return Scrape(await api.get("/metrics"))


async def test_depth_and_oldest_wait_are_read_from_storage(api, make_api, clock):
    await calls.post(api, 1, 2, 3)
    await calls.claim(api, 1)
    clock.advance(40)
    found = await scrape(await make_api())
    assert found("pool_up", pool="default") == 1
    assert (found("messages", status="ready"), found("messages", status="claimed")) == (2, 1)
    assert found("queue_waiting", project="default", queue="jobs") == 2
    assert found("oldest_wait_seconds") == found("queue_oldest_wait_seconds", queue="jobs") == 40


async def test_waits_runs_and_lapses_are_each_counted_once(api, clock):
    before = await scrape(api)
    await calls.submit(api)
    clock.advance(7)
    await calls.lease(api, seconds=10)
    clock.advance(10)
    (again,) = await calls.lease(api)
    clock.advance(3)
    ok(await calls.succeed(api, again), 204)
    ok(await calls.succeed(api, again), 409)
    after = await scrape(api)
    names = ("wait_seconds_count", "wait_seconds_sum", "run_seconds_count", "run_seconds_sum")
    changes = [round(after(name) - before(name), 3) for name in (*names, "lapsed_leases_total")]
    assert changes == [1, 7, 1, 3, 1]


async def test_outcomes_are_counted_and_a_failing_queue_is_named(make_api, clock):
    api = await make_api({"grading.max_age": 100})
    api.headers["X-Project-Id"] = project = uuid.uuid4().hex
    ok(await calls.succeed(api, await calls.leased(api)), 204)
    ok(await api.delete((await calls.submit(api))["url"]), 204)
    for _ in range(2):
        ok(await calls.update(api, await calls.leased(api), state="ERROR", result={}), 204)
    assert not (await scrape(api)).named("queue_failing")
    waiting = await calls.submit(api)
    clock.advance(100)
    assert (await calls.read(api, waiting))["state"] == "EXPIRED"
    found = await scrape(api)
    counts = {s.labels["outcome"]: s.value for s in found.named("outcomes_total", project=project)}
    assert counts == {"success": 1, "withdrawn": 1, "error": 2, "expired": 1}
    assert found("queue_failing", project=project, queue="jobs") == 1


async def test_the_delivery_backlog_shows_pending_and_then_failed(make_api, receiver, clock):
    api = await make_api({"delivery.retry_for": 100})
    receiver.status = 500
    ok(await calls.succeed(api, await calls.leased(api, callback=receiver.url)), 204)
    await api.node.outbox.dispatcher.join()
    found = await scrape(api)
    assert (found("deliveries", state="pending"), found("deliveries", state="failed")) == (1, 0)
    clock.advance(100 + SURVEYED_EVERY)
    await api.node.outbox.dispatcher.poll()
    await api.node.outbox.dispatcher.join()
    found = await scrape(api)
    assert (found("deliveries", state="pending"), found("deliveries", state="failed")) == (0, 1)


async def test_many_queues_and_odd_paths_add_few_series(api, clock):
    await calls.submit(api, queue="/checker/v1/queue/old%22%5C{}")
    clock.advance(5)
    for n in range(3 * NAMED_QUEUES):
        await calls.post(api, 1, 2, queue=f"/v1.1/queues/q{n}")
        await api.get(f"/nowhere/{n}")
    found = await scrape(api)
    assert len(found.named("queue_waiting")) <= 2 * NAMED_QUEUES
    assert found("queue_waiting", queue='old"\\{}') == 1
    assert found("messages", status="ready") == 6 * NAMED_QUEUES + 1
    assert not [s for s in found.samples if "nowhere" in str(s.labels)]


async def test_a_pool_that_is_down_reads_as_0(make_api, tmp_path):
    (tmp_path / "blocked").touch()
    found = await scrape(await make_api({"store": f"sqlite://{tmp_path}/blocked/store.db"}))
    assert [sample.value for sample in found.named("pool_up")] == [0]


def test_any_worker_reports_the_requests_of_all(start_server, tmp_path):
    server = start_server("--workers", "2", env={"TMPDIR": tmp_path})
    client = server.client(headers={"Connection": "close"})

    def ask_until_both_have_answered():
        workers.add(client.get("/v2/ping").headers["X-Request-Id"].partition("-")[0])
        asked.append(None)
        return len(workers) == 2

    workers, asked = set(), []
    until(ask_until_both_have_answered)
    for _ in range(4):
        found = Scrape(client.get("/metrics"))
        assert found("request_seconds_count", route="ping.get", status="204") == len(asked)
    assert server.stop() == 0
    assert not list(tmp_path.glob("checkerq-metrics-*"))


async def test_the_sample_alerts_and_the_manual_name_only_real_metrics(api):
    await api.get("/v2/ping")
    real = {family.name for family in (await scrape(api)).families}
    rules = yaml.safe_load((ROOT / "etc/alerts.yml").read_text())["groups"][0]["rules"]

    def named(text):
        return {re.sub("_(total|count)$", "", name) for name in re.findall(r"checkerq_\w+", text)}

    assert set() < named(" ".join(rule["expr"] for rule in rules)) <= real
    assert named((ROOT / "docs/monitoring.md").read_text()) == real
