"""Paths and URLs. A queue's name may hold slashes, so a route's suffix is read from the right."""

from checkerq.core.names import split_queue_path
from checkerq.grading.links import PREFIX

QUEUE = f"{PREFIX}/queue/{{queue_name}}"
SUBMISSION = f"{PREFIX}/submission/{{submission_id}}"
MARKS = "/marks"
"""Unlike the other suffixes, this may also be the end of a queue's name."""

_QUEUES = f"{PREFIX}/queue/"


def normalise(path: str) -> str:
    """Encode the slashes in a queue's name, so that it is one segment for the router."""
    if not path.startswith(_QUEUES):
        return path
    name, suffix = split_queue_path(path.removeprefix(_QUEUES))
    if not suffix and name.endswith(MARKS):
        name, suffix = name.removesuffix(MARKS), MARKS
    return _QUEUES + name.replace("/", "%2F") + suffix
