"""Runs in python-zaqarclient's environment: `python zaqarclient_keystone.py URL AUTH_URL`."""

import os
import sys

if __name__ == "__main__":
    from zaqarclient.queues.client import Client

    options = {
        "os_auth_url": sys.argv[2],
        "os_username": "admin",
        "os_password": os.environ["OS_PASSWORD"],
        "os_project_name": "admin",
        "os_user_domain_id": "default",
        "os_project_domain_id": "default",
    }
    client = Client(sys.argv[1], 1.1, {"auth_opts": {"backend": "keystone", "options": options}})
    queue = client.queue("jobs")
    queue.post([{"body": n, "ttl": 600} for n in range(3)])
    claimed = list(queue.claim(ttl=60, grace=60, limit=2))
    assert [message.body for message in claimed] == [0, 1]
    for message in claimed:
        message.delete()
    assert queue.stats["messages"]["total"] == 1
    queue.delete()
