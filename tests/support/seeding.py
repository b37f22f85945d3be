"""Backlogs of submissions, put straight into an in-process node because HTTP would be slow."""

from tests.support.queue import TestQueue


def backlog_of(api, name="jobs"):
    return TestQueue(api.node.store, api.node.core.clock, name, "default")


def queue_at(name):
    return f"/checker/v1/queue/{name}"
