import asyncio

import pytest

from checkerq.errors import BadSetting
from checkerq.storage.mongodb import schema
from tests.support.queue import TestQueue, bodies


async def test_servers_set_up_the_uris_database_together_and_later_migrate_it(
    connect, virgin, clock, monkeypatch
):
    uri, db = virgin
    await asyncio.gather(*(connect(uri).ping() for _ in range(3)))
    await TestQueue(connect(uri), clock).post("old")
    assert db.messages.count_documents({}) == 1

    steps = [*schema.MIGRATIONS, lambda db: db.later.insert_one({})]
    monkeypatch.setattr(schema, "MIGRATIONS", steps)
    for _ in range(2):
        assert bodies(await TestQueue(connect(uri), clock).page()) == ["old"]
    assert (db.format.find_one()["version"], db.later.count_documents({})) == (len(steps), 1)


async def test_a_newer_format_is_refused(connect, virgin):
    uri, db = virgin
    db.format.insert_one({"_id": "checkerq", "version": 99})
    with pytest.raises(BadSetting, match=r"format 99.*Upgrade checkerq"):
        await connect(uri).ping()


async def test_another_programs_database_is_left_alone(connect, virgin):
    uri, db = virgin
    db.messages.insert_one({})
    with pytest.raises(BadSetting, match="another program"):
        await connect(uri).ping()
    assert db.list_collection_names() == ["messages"]
