"""Runs in openstacksdk's environment: `python openstacksdk_v2.py URL AUTH_URL PASSWORD`."""

import sys


def queues(zaqar):
    names = [f"queue-{number:02}" for number in range(12)]
    for name in names:
        zaqar.create_queue(name=name, default_message_ttl=600)
    assert [queue.name for queue in zaqar.queues()] == names
    assert zaqar.get_queue(names[0]).default_message_ttl == 600
    for name in names:
        zaqar.delete_queue(name)
    assert list(zaqar.queues()) == []


def messages(zaqar):
    for start in (0, 15):
        zaqar.post_message("jobs", [{"body": n, "ttl": 300} for n in range(start, start + 15)])
    for query in ({}, {"limit": 7}):
        assert [message.body for message in zaqar.messages("jobs", **query)] == list(range(30))
    seen = []
    for message in zaqar.messages("jobs"):
        seen.append(zaqar.get_message("jobs", message.id).body)
        if message.body % 2:
            zaqar.delete_message("jobs", message.id)
    assert seen == list(range(30))
    assert [message.body for message in zaqar.messages("jobs")] == list(range(0, 30, 2))


def claims(zaqar):
    from openstack.message.v2.claim import Claim

    zaqar.post_message("work", [{"body": n} for n in range(3)])
    # `create_claim` fails on any server's 201, because the SDK overwrites the Location header.
    claim = Claim.new(queue_name="work", ttl=100, grace=60, limit=2).create(zaqar)
    assert [message["body"] for message in claim.messages] == [0, 1]
    zaqar.update_claim("work", claim.id, ttl=200)
    assert zaqar.get_claim("work", claim.id).ttl == 200
    zaqar.delete_message("work", claim.messages[0]["id"], claim=claim.id)
    zaqar.delete_claim("work", claim.id)
    assert [message.body for message in zaqar.messages("work")] == [1, 2]
    assert not zaqar.create_claim("empty", ttl=100, grace=60).messages


def subscriptions(zaqar):
    addresses = [f"mailto:{number}@example.org" for number in range(12)]
    made = [zaqar.create_subscription("news", subscriber=a, ttl=220367260800) for a in addresses]
    assert sorted(found.subscriber for found in zaqar.subscriptions("news")) == sorted(addresses)
    assert zaqar.get_subscription("news", made[0].id).ttl == 220367260800
    zaqar.delete_subscription("news", made[0].id)
    assert len(list(zaqar.subscriptions("news"))) == 11


if __name__ == "__main__":
    import openstack

    url, auth_url, password = sys.argv[1:]
    login = {"username": "admin", "password": password, "project_name": "admin"}
    login |= {"user_domain_name": "Default", "project_domain_name": "Default"}
    connection = openstack.connect(
        auth={"auth_url": auth_url, **login},
        message_endpoint_override=url,
        load_yaml_config=False,
        load_envvars=False,
    )
    for scenario in (queues, messages, claims, subscriptions):
        scenario(connection.message)
        print(scenario.__name__)
