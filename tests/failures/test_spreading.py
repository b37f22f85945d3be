from pymongo import MongoClient

from tests.support.calls import ok


def test_400_queues_land_in_proportion_to_the_weights(start_server, new_database):
    operator, uris = start_server("--workers", 1).client(), {}
    for weight in (100, 300, 0):
        uris[weight] = new_database()
        ok(
            operator.put(f"/v1.1/pools/p{weight}", json={"uri": uris[weight], "weight": weight}),
            201,
        )
    for number in range(400):
        ok(operator.put(f"/v1.1/queues/q{number}"), 201)

    held = {}
    for weight, uri in uris.items():
        with MongoClient(uri) as client:
            held[weight] = client.get_database().queues_v2.count_documents({})
    assert (held[100] + held[300], held[0]) == (400, 0)
    # Chance strays this far less than once in a million runs.
    assert 55 < held[100] < 150
