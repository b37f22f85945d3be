import fcntl
import sqlite3
from pathlib import Path

import pytest

from checkerq.errors import Unavailable
from checkerq.storage.engine import batching
from tests.support.queue import bodies


async def test_a_stuck_writer_makes_writes_unavailable_while_reads_go_on(queue, path, monkeypatch):
    await queue.post("before")
    with Path(f"{path}-lock").open() as lock, monkeypatch.context() as patch:
        patch.setattr(batching, "DEADLINE", 0.05)
        fcntl.flock(lock, fcntl.LOCK_EX)
        with pytest.raises(Unavailable):
            await queue.post("in doubt")
        with pytest.raises(Unavailable):
            await queue.post("never started")
        assert bodies(await queue.page()) == ["before"]
    await queue.post("after")
    assert "never started" not in bodies(await queue.page())


async def test_a_full_disk_refuses_posts_whole_and_the_queue_can_still_be_drained(
    queue, monkeypatch
):
    connect = sqlite3.connect

    def small(*arguments, **options):
        db = connect(*arguments, **options)
        db.execute("PRAGMA max_page_count = 60")
        return db

    monkeypatch.setattr(sqlite3, "connect", small)
    await queue.post("kept")
    with pytest.raises(Unavailable, match="full"):
        await queue.post("small", "x" * 1_000_000)
    assert bodies(await queue.claim(5)) == ["kept"]


async def test_the_server_answers_503_with_retry_after(make_api, tmp_path):
    (tmp_path / "blocked").touch()
    api = await make_api({"store": f"sqlite://{tmp_path}/blocked/store.db"})
    for reply in (
        await api.post("/v1.1/queues/q/messages", json={"messages": [{"body": 1}]}),
        await api.post("/checker/v1/queue/q/lease"),
        await api.get("/v1.1/ping", headers={"X-Forwarded-For": "127.0.0.1"}),
    ):
        assert (reply.status_code, reply.headers["Retry-After"]) == (503, "1")
    assert (await api.get("/v1.1/health")).json()["default"] == {"storage_reachable": False}
