import subprocess
import sys
import uuid

from checkerq.core import ids
from checkerq.model import QueueKey

KEY = QueueKey("default", "jobs")
FORKING = """
import os
from checkerq.core import ids
from checkerq.model import QueueKey

key = QueueKey("default", "jobs")
ids.claim_id(key)
if os.fork():
    os.wait()
print(ids.message_id(key, 0), ids.claim_id(key))
"""


def test_ids_made_in_one_instant_differ():
    assert len({ids.message_id(KEY, 0) for _ in range(1000)}) == 1000
    assert len({uuid.UUID(ids.claim_id(KEY)) for _ in range(1000)}) == 1000


def test_a_forked_worker_does_not_repeat_its_parents_ids():
    printed = subprocess.check_output([sys.executable, "-c", FORKING], text=True)
    assert len(set(printed.split())) == 4
