from tests.support.calls import lease, payloads, read, submit


async def test_higher_priority_is_served_first_and_equals_in_order(api):
    for name, priority in [("low", -9), ("plain", None), ("high", 9), ("zero", 0), ("high too", 9)]:
        await submit(api, name, priority=priority)
    assert payloads(await lease(api, count=5)) == ["high", "high too", "plain", "zero", "low"]


async def test_one_owners_backlog_does_not_hold_up_another(api):
    for n in range(5):
        await submit(api, f"ada {n}", owner="ada")
    await submit(api, "bob", owner="bob")
    served = payloads(await lease(api, count=6))
    assert served.index("bob") <= 2
    assert [name for name in served if name != "bob"] == [f"ada {n}" for n in range(5)]


async def test_position_follows_the_serving_order_and_moves_up(api):
    line = [await submit(api), await submit(api)]
    line.insert(0, await submit(api, priority=1))

    async def positions():
        return [(await read(api, submission)).get("position") for submission in line]

    assert await positions() == [1, 2, 3]
    await lease(api)
    assert await positions() == [None, 1, 2]
    await api.delete(line[1]["url"])
    assert await positions() == [None, None, 1]


async def test_a_checker_gets_only_what_it_can_run_in_order(api):
    await submit(api, "rust", requires={"env": "rust"})
    await submit(api, "c", requires={"env": "c", "threads": 2})
    await submit(api, "plain")
    await submit(api, "python", requires={"env": "python"})
    await submit(api, "big", requires={"env": "c", "threads": 8})
    offer = {"env": ["c", "python"], "threads": 4}
    assert payloads(await lease(api, count=9, capabilities=offer)) == ["c", "plain", "python"]
    assert await lease(api) == []
    (rust,) = await lease(api, count=9, capabilities={"env": "rust"})
    assert rust["requires"] == {"env": "rust"}


async def test_priority_holds_across_requirements(api):
    await submit(api, "plain")
    await submit(api, "urgent", priority=1, requires={"env": "c"})
    assert payloads(await lease(api, capabilities={"env": "c"})) == ["urgent"]
