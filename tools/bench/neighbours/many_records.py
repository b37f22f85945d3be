"""Scenarios in which the heavy tenant has very many messages, queues, checkers or subscribers."""

from collections.abc import AsyncIterator
from itertools import product

from tools.bench.neighbours.heavy_tenant import CHECKER, HeavyTenant, each, require, text
from tools.bench.neighbours.scenario import PAGE, scenario

_JSON_PATCH = "application/openstack-messaging-v2.0-json-patch"


@scenario()
async def deep_queue(t: HeavyTenant) -> AsyncIterator[str]:
    posts = t.scaled(100)
    yield "post"
    await each(range(posts), lambda _: t.post("q", text(100), PAGE))
    yield "status polls"
    last = await t.submit("q")
    polls = await each(range(t.scaled(500)), lambda _: t.call("GET", last), 32)
    require(polls[-1]["position"] >= min(posts * PAGE, 10_000), "the position is too low")
    yield "stats"
    await t.get_together("/v2/queues/q/stats", 32)
    await t.get_together(f"{CHECKER}/queue/q?detailed=true", 32)
    yield "filtered list"
    await t.get_together(f"{CHECKER}/queue/q/submission?owner=nobody")
    await t.get_together(f"/v2/queues/q/messages?echo=false&limit={PAGE}")
    yield "move"
    await t.move("q", t.site.database())
    yield "purge"
    await t.call("POST", "/v2/queues/q/purge", {"resource_types": ["messages"]})
    require(not await t.total("q"), "messages are left")


@scenario()
async def many_queues(t: HeavyTenant) -> AsyncIterator[str]:
    names = [f"q{number:05}" for number in range(t.scaled(2000))]
    yield "create"
    await each(names, lambda name: t.submit(name, requires={"env": "rare"}), 32)
    yield "list"
    page = await t.get_together(f"/v2/queues?detailed=true&with_count=true&limit={PAGE}")
    require(page["count"] == len(names), "queues are missing")
    await t.get_together("/v2/queues?term=none")
    yield "pattern leases"
    await each(range(t.scaled(100)), lambda _: t.lease("q*"), 16)
    yield "metrics"
    await t.get_together("/metrics")
    yield "health"
    await t.get_together("/v2/health")
    yield "quota usage"
    await each(range(4), lambda _: t.used())
    yield "30 checkers"
    asked = product(range(t.scaled(30)), range(50))
    await each(asked, lambda p: t.lease(f"q{p[0] * 50 + p[1]:05}", checker=f"wide{p[0]}"), 30)
    await t.get_together(f"{CHECKER}/queue?limit=200")
    yield "2,000 checkers"
    await each(names, lambda name: t.lease(name, checker=name, capabilities={"env": name}), 32)
    await t.get_together(f"{CHECKER}/queue?limit=200")
    yield "list checkers"
    page = await t.get_together(f"{CHECKER}/checker")
    require(page["checkers"], "the page is empty")
    yield "status polls"
    waiting = await t.submit(names[0], requires={"env": "rare"})
    await each(range(t.scaled(500)), lambda _: t.call("GET", waiting), 32)


@scenario()
async def large_class(t: HeavyTenant) -> AsyncIterator[str]:
    owners, queues = t.scaled(2000), ["hw/1", "hw/2"]
    tests = [{"name": f"case {n}", "status": "passed", "seconds": n / 7} for n in range(200)]
    yield "grade"
    pairs = product(range(owners), queues)
    await each(pairs, lambda pair: t.submit(pair[1], owner=f"learner {pair[0]}"), 32)
    for queue in queues:
        await t.grade_all(queue, {"score": 1, "tests": tests})
    for step, query in [
        ("marks", "hw/1/marks?pick=best"),
        ("marks with tests", "hw/1/marks?tests=true"),
        ("leaderboard", "hw/1/marks?by=case 199.seconds"),
        ("gradebook", "hw/*/marks"),
    ]:
        yield step
        found = await t.get_together(f"{CHECKER}/queue/{query}")
        require(len(found["marks"]) == owners, "marks are missing")


@scenario()
async def refused_edits(t: HeavyTenant) -> AsyncIterator[str]:
    patch = [{"op": "remove", "path": "/metadata/missing"}]

    async def post_or_edit(number: int) -> None:
        if number == 50:
            await t.call("PATCH", "/v2/queues/q", patch, 409, Content_Type=_JSON_PATCH)
        else:
            await t.post("q", number)

    yield "among posts"
    await t.call("PUT", "/v2/queues/q")
    for _ in range(t.scaled(10)):
        await each(range(101), post_or_edit, 101)


@scenario()
async def subscriptions(t: HeavyTenant) -> AsyncIterator[str]:
    async def subscribe(queue: str, url: str) -> None:
        await t.call("POST", f"/v2/queues/{queue}/subscriptions", {"subscriber": url})

    queues, per_queue = [f"q{number}" for number in range(10)], t.scaled(99)
    yield "subscribe"
    pairs = product(range(per_queue), queues)
    await each(pairs, lambda p: subscribe(p[1], f"{t.receiver.url}/{p[1]}?n={p[0]}"), 200)
    yield "list"
    page = await t.get_together(f"/v2/queues/q0/subscriptions?limit={PAGE}")
    require(page["subscriptions"], "the page is empty")
    yield "notify"
    await each(queues, lambda queue: t.post(queue, text(250_000)), len(queues))
    for queue in queues:
        await t.until_received(f"/{queue}", per_queue)
    yield "one is stalled"
    await subscribe("mixed", t.receiver.stalled_url)
    await subscribe("mixed", f"{t.receiver.url}/healthy")
    # At full scale this is more than the server sends to one destination at a time.
    count = min(PAGE, t.scaled(PAGE))
    await t.post("mixed", 1, count)
    # The limit is below `delivery.timeout`, after which the stalled tries would make room.
    await t.until_received("/healthy", count, seconds=10)
