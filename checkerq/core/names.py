"""The queue names that any protocol may use."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from urllib.parse import quote

from checkerq.errors import Invalid, quoted

MAX_QUEUE_NAME = 256

QueueFilter = Callable[[str], bool]
"""Says whether a caller may use the queue of this name."""

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_SUFFIX = re.compile(r"/(lease|regrade|submission|subscription(/[^/]+)?)\Z")


def split_queue_path(path: str) -> tuple[str, str]:
    """Split a path into the queue's name and the route's suffix, such as "/lease"."""
    suffix = _SUFFIX.search(path)
    return (path[: suffix.start()], suffix[0]) if suffix else (path, "")


def check_queue_name(name: str) -> str:
    if not 0 < len(name) <= MAX_QUEUE_NAME:
        raise Invalid(f"A queue name must be 1 to {MAX_QUEUE_NAME} characters, not {len(name)}.")
    return _check_shape(name)


def _check_shape(name: str) -> str:
    if _CONTROL.search(name):
        raise Invalid(f"The queue name {quoted(name)} must not hold control characters.")
    if "*" in name:
        raise Invalid(f"The queue name {quoted(name)} must not hold *, which is for patterns.")
    # Clients and proxies rewrite such paths, and would reach a different queue.
    if not {"", ".", ".."}.isdisjoint(name.split("/")):
        raise Invalid(
            f"The queue name {quoted(name)} must not have an empty part, '.' or '..' "
            "before, between or after its slashes."
        )
    if suffix := split_queue_path(name)[1]:
        raise Invalid(
            f"The queue name {quoted(name)} must not end in {quoted(suffix)}, "
            "which would read as a route."
        )
    return name


def check_pattern(pattern: str) -> str:
    """A pattern is a name in which * stands for any characters, slashes too."""
    stars = pattern.count("*")
    if max(stars, len(pattern) - stars) <= MAX_QUEUE_NAME:
        with suppress(Invalid):
            # A star becomes two parts, so that it is never read as the id in /subscription/{id}.
            _check_shape(pattern.replace("*", "x/x"))
            return pattern
    raise Invalid(f"No queue can have a name that fits {quoted(pattern)}.")


def matches(pattern: str, name: str) -> bool:
    # No regular expression is used, because compiling thousands of patterns takes seconds.
    first, *parts = pattern.split("*")
    if not parts or not name.startswith(first):
        return name == pattern
    at, last = len(first), parts.pop()
    for part in parts:
        if (found := name.find(part, at)) < 0:
            return False
        at = found + len(part)
    return name.endswith(last, at)


@lru_cache(maxsize=4096)
def path_segment(name: str) -> str:
    return quote(name, safe="")


def everywhere(name: str) -> bool:
    return True
