import sqlite3
from contextlib import closing

import pytest
from pymongo import MongoClient

from checkerq.storage import file_of
from checkerq.storage.engine.ordering import block_end
from tests.support.mongod import COLLECTIONS
from tests.support.queue import TestQueue, bodies


def back_up(uri):
    """Returns a function that restores the database to its present state."""
    if path := file_of(uri):

        def copy(source, target):
            with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
                old.backup(new)

        copy(path, f"{path}.backup")
        return lambda: copy(f"{path}.backup", path)
    with MongoClient(uri) as client:
        saved = {name: list(client.get_database()[name].find()) for name in COLLECTIONS}

    def restore():
        with MongoClient(uri, w="majority") as client:
            for name, documents in saved.items():
                client.get_database()[name].delete_many({})
                for document in documents:
                    client.get_database()[name].insert_one(document)

    return restore


@pytest.mark.parametrize("restarted", [True, False], ids=["restarted", "left running"])
async def test_a_marker_from_before_a_restore_misses_nothing(
    queue, connect, store_uri, clock, restarted
):
    await queue.post("saved")
    restore = back_up(store_uri)
    marker = (await queue.post(*range(10)))[-1].sequence
    clock.advance(1)
    restore()
    queue = TestQueue(connect(), clock) if restarted else queue
    posted = await queue.post(*"abcdefghijkl")
    assert bodies(await queue.page()) == ["saved", *bodies(posted)]
    assert bodies(await queue.page(after=marker)) == bodies(posted)


async def test_one_clients_posts_through_several_servers_stay_in_one_block(nodes, clock):
    blocks = []
    for node in nodes * 3:
        clock.advance(60)
        blocks.append(block_end((await node.post_one(client_id="me")).sequence))
    assert len(set(blocks[len(nodes) :])) == 1
