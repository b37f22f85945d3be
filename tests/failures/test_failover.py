from tests.failures.load import Load
from tests.support.mongod import with_database


def test_killing_the_primary_loses_no_acknowledged_message_and_stores_none_twice(
    start_mongod, start_server
):
    cluster = start_mongod(nodes=3)
    uri = with_database(cluster.uri, "checkerq")
    servers = [start_server("--store", uri, "--workers", 1) for _ in range(2)]
    with Load(servers) as load:
        load.progress()
        cluster.primary().kill()
        cluster.primary()
        load.progress()
    load.check(servers[0].client())
