"""On a small tmpfs, which is really filled."""

import asyncio
import os
import shutil
import subprocess
from contextlib import suppress

import pytest

from checkerq.errors import StorageFull
from tests.support.commands import Commands
from tests.support.queue import TestQueue, bodies

checkerq = Commands(None)
LARGE = os.urandom(200_000)


@pytest.fixture
def path(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=48m", "tmpfs", tmp_path / "disk"]
    (tmp_path / "disk").mkdir()
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("this user may not mount a tmpfs")
    yield tmp_path / "disk/store.db"
    subprocess.run(["umount", "--lazy", tmp_path / "disk"], check=True)


def fill_the_rest(path):
    with suppress(OSError), path.with_name("other").open("ab", buffering=0) as file:
        for _ in range(48):
            file.write(bytes(1 << 20))
    assert shutil.disk_usage(path).free == 0


async def post_until_full(queue):
    async def post():
        for _ in range(250):
            await queue.post(LARGE)

    with pytest.raises(StorageFull, match="new work"):
        await post()


async def sweep(store):
    while await store.sweep():
        pass


@pytest.mark.parametrize("filled_by", ["posts", "another program", "another, while stopped"])
async def test_work_is_finished_and_deleted_on_a_full_disk(connect, queue, clock, path, filled_by):
    store = queue.store
    await queue.post(*range(20), retention=60)
    await store.sweep()
    junk = TestQueue(store, clock, "junk")
    for _ in range(80):
        await junk.post(LARGE)
    if filled_by == "another, while stopped":
        await store.close()
        store = queue.store = junk.store = connect()
    if filled_by != "posts":
        fill_the_rest(path)
    await post_until_full(junk)
    for _ in range(20):
        (held,) = await queue.claim()
        assert (await queue.succeed(held, LARGE[:20_000])).outcome
        await store.sweep()
    await store.delete_queue(junk.key)
    await sweep(store)
    await queue.post("taken again")
    assert bodies(await queue.page()) == ["taken again"]


async def test_shrinking_gives_the_room_back_beside_a_server(queue, clock, path, store_uri):
    await queue.post("kept")
    await queue.store.sweep()
    junk = TestQueue(queue.store, clock, "junk")
    await post_until_full(junk)
    fill_the_rest(path)
    assert "Nothing was lost" in checkerq.refusal("shrink", "--store", store_uri)
    assert "disk is full" in await asyncio.to_thread(checkerq, "check", "--store", store_uri)
    await queue.store.delete_queue(junk.key)
    checkerq("shrink", "--store", store_uri)
    assert path.stat().st_size < 1 << 20
    assert shutil.disk_usage(path).free > 30 << 20
    await queue.post("after")
    assert bodies(await queue.page()) == ["kept", "after"]
    await queue.store.sweep()
    assert path.with_name("store.db-reserve").stat().st_size == 6 << 20
