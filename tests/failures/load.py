"""Producers and consumers that keep going through an outage, and note what they were told."""

import itertools
import time
from collections import Counter
from contextlib import suppress
from functools import partial

from tests.support.server import until
from tests.support.threads import Background

QUEUE = "/v1.1/queues/jobs"
BATCH = 5


class _Refused(Exception):
    """A 503: the request may or may not have taken effect."""


class Load(Background):
    """On each server, one producer and one consumer. No post is sent twice."""

    def __init__(self, servers):
        self.acknowledged, self.in_doubt, self.claimed = [], [], []
        self.deleted, self.maybe_deleted = [], []
        self._servers, self._numbers = servers, itertools.count()

    def loops(self):
        return [
            partial(self._repeat, step, server.client())
            for server in self._servers
            for step in (self.produce, self._consume)
        ]

    def progress(self):
        """Waits until more has been both posted and consumed."""
        posted, deleted = len(self.acknowledged) + 100, len(self.deleted) + 20

        def made():
            broken = any(running.done() for running in self.running)
            return broken or (len(self.acknowledged) > posted and len(self.deleted) > deleted)

        until(made, 90)

    def produce(self, client, count=BATCH):
        batch = [next(self._numbers) for _ in range(count)]
        document = {"messages": [{"body": number, "ttl": 3600} for number in batch]}
        try:
            _expect(client.post(f"{QUEUE}/messages", json=document), 201)
        except _Refused:
            self.in_doubt.append(batch)
            raise
        self.acknowledged += batch

    def check(self, client):
        """Every acknowledged message was either consumed once or is still there once."""
        left = Counter(_remaining(client))
        assert max(Counter(self.claimed).values()) == 1
        seen = left + Counter(self.deleted)
        assert [number for number, times in seen.items() if times > 1] == []
        found = seen.keys() | self.maybe_deleted
        assert set(self.acknowledged) - found == set()
        for batch in self.in_doubt:
            assert len(found.intersection(batch)) in (0, len(batch))

    def _consume(self, client):
        reply = client.post(f"{QUEUE}/claims?limit={BATCH}", json={"ttl": 600, "grace": 60})
        for message in _expect(reply, 201, 204).get("messages", ()):
            self.claimed.append(message["body"])
            self.maybe_deleted.append(message["body"])
            _expect(client.delete(message["href"]), 204)
            self.deleted.append(message["body"])

    def _repeat(self, step, client):
        while not self.stopping.is_set():
            with suppress(_Refused):
                step(client)
            time.sleep(0.01)


def _expect(reply, *statuses):
    if reply.status_code == 503:
        raise _Refused
    assert reply.status_code in statuses, reply.text
    return reply.json() if reply.content else {}


def _remaining(client):
    url = f"{QUEUE}/messages?echo=true&include_claimed=true&limit=20"
    while (page := _expect(client.get(url), 200))["messages"]:
        yield from (message["body"] for message in page["messages"])
        url = next(link["href"] for link in page["links"] if link["rel"] == "next")
