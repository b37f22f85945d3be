"""Decides which tests get the `slow` mark without asking for it."""

import inspect
import subprocess

from tests.support.installs import installed
from tests.support.mongod import Cluster
from tests.support.server import Server

# These start another process. A test that uses one, even through another fixture, is slow.
SLOW_FIXTURES = {
    "browser",
    "bubblewrap",
    "shared_mongod",
    "shared_server",
    "site",
    "start_mongod",
    "start_server",
    "start_worker",
}
_PROCESS_STARTERS = (subprocess, installed, Cluster, Server)


def is_slow(item):
    # A fixture that has a store as its parameter asks for mongod only when it runs.
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    own_fixtures = (inspect.unwrap(getattr(item.module, name, None)) for name in item.fixturenames)
    return (
        not SLOW_FIXTURES.isdisjoint(item.fixturenames)
        or any(isinstance(value, str) and "mongodb" in value.split("-") for value in parameters)
        or getattr(item.obj, "is_hypothesis_test", False)
        or any(_starts_a_process(function, set()) for function in (item.obj, *own_fixtures))
    )


def _starts_a_process(value, seen):
    """Whether this is a process starter, or a function under tests/ that leads to one by name."""
    if any(value is starter for starter in _PROCESS_STARTERS):
        return True
    if not inspect.isfunction(value) or not value.__module__.startswith("tests.") or value in seen:
        return False
    seen.add(value)
    return any(_starts_a_process(value.__globals__.get(n), seen) for n in _names(value.__code__))


def _names(code):
    """The names that the code uses, with those in its inner functions."""
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names(inner)
