from tests.failures.load import Load
from tests.support.calls import ok
from tests.support.server import until

MOVE = "/admin/v1/queue/jobs/move"


def test_a_busy_queue_moves_from_sqlite_to_mongodb_with_nothing_lost_or_doubled(
    start_server, new_database, tmp_path
):
    store = f"sqlite://{tmp_path}/store.db"
    servers = [start_server("--store", store, "--workers", 1) for _ in range(2)]
    operator, load = servers[0].client(), Load(servers)
    ok(operator.put("/v1.1/pools/mongo", json={"uri": new_database(), "weight": 0}), 201)
    for _ in range(300):
        load.produce(operator, 10)

    with load:
        load.progress()
        ok(operator.post(MOVE, json={"pool": "mongo"}), 202)
        until(lambda: not ok(operator.get(MOVE))["moving"], 120)
        load.progress()

    assert ok(operator.get(MOVE)) == {"queue": "jobs", "pool": "mongo", "moving": None, "error": ""}
    load.check(operator)
