"""A driver that was written for the first release: that release's own SQLite driver."""

import importlib
import shutil
import sys

import pytest

from checkerq.storage import drivers
from tests.support import calls, marks, released, uploads
from tests.support.calls import ok
from tests.support.pools import POOLS, finish_moves, move_path, pool_of

LARGE = "x" * 100_000


@pytest.fixture
async def api(make_api, tmp_path, monkeypatch):
    folder = tmp_path / "site" / "old_driver"
    shutil.copytree(released.source() / "checkerq/storage/sqlite", folder)
    for file in folder.glob("*.py"):
        file.write_text(file.read_text().replace("checkerq.storage.sqlite", "old_driver"))
    monkeypatch.syspath_prepend(folder.parent)
    old, find = importlib.import_module("old_driver").open_tables, drivers._driver
    monkeypatch.setattr(drivers, "_driver", lambda uri: old if "+old:" in uri else find(uri))
    api = await make_api()
    ok(
        await api.put(f"{POOLS}/old", json={"uri": f"sqlite+old://{tmp_path}/old", "weight": 1}),
        201,
    )
    yield api
    for name in [name for name in sys.modules if name.startswith("old_driver")]:
        del sys.modules[name]


async def test_large_work_is_graded_on_it_and_moved_to_and_from_it(api, monkeypatch):
    monkeypatch.setattr("checkerq.storage.engine.writer.FENCE_SECONDS", 0)
    monkeypatch.setattr("checkerq.storage.engine.pool.EXACT_COUNT", 1)
    graded = await calls.leased(api, LARGE)
    ok(await calls.succeed(api, graded, LARGE.upper()), 204)
    for number in range(3):
        await calls.submit(api, number)
    last = ok(await uploads.upload(api, {"a.bin": bytes(2_000_000)}), 201)
    assert await pool_of(api) == "old"
    for pool in ("default", "old"):
        ok(await api.post(move_path(), json={"pool": pool}), 202)
        await finish_moves(api)
        now = await calls.read(api, graded)
        assert (await pool_of(api), now["payload"], now["result"]) == (pool, LARGE, LARGE.upper())
        assert (await calls.read(api, last))["position"] == 4
        assert (await api.get(last["files"][0]["url"])).content == bytes(2_000_000)


async def test_it_keeps_marks(api, clock):
    for owner, score in (("Zoe\u0308", 1), ("ada", 2), ("Zo\xeb", 3)):
        await marks.graded(api, owner, score, headers={"Idempotency-Key": str(score)})
    clock.advance(30 * calls.DAY)
    await marks.graded(api, "bob", 4, headers={"Idempotency-Key": "2"})
    found = [(m["owner"], m["score"], m["submissions"]) for m in await marks.marks(api)]
    assert (await pool_of(api), found) == ("old", [("Zo\xeb", 3, 2), ("ada", 2, 1), ("bob", 4, 1)])
