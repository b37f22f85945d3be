"""Load that runs beside a test."""

import threading
from concurrent.futures import ThreadPoolExecutor


class Background:
    """Inside `with`, each of `loops()` runs on a thread. Leaving raises what any of them raised."""

    def __enter__(self):
        loops, self.stopping = self.loops(), threading.Event()
        self._threads = ThreadPoolExecutor(len(loops))
        self.running = [self._threads.submit(loop) for loop in loops]
        return self

    def __exit__(self, *_):
        self.stopping.set()
        self._threads.shutdown()
        for running in self.running:
            running.result()
