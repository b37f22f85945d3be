from tests.support.workers import client, queue, shared_server, start_worker

__all__ = ["client", "queue", "shared_server", "start_worker"]
