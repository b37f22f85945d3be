from tests.support.graders import bubblewrap, grader
from tests.support.workers import client, queue, shared_server, start_worker

__all__ = ["bubblewrap", "client", "grader", "queue", "shared_server", "start_worker"]
