"""A queue that real `checkerq worker` processes grade."""

import asyncio
import signal
import subprocess
from collections import Counter
from pathlib import Path

from msgspec.structs import replace

from tools.chaos import content
from tools.chaos.client import Client
from tools.chaos.grading import Submitter
from tools.chaos.history import ILL_BEHAVED, Item
from tools.chaos.site import Site
from tools.chaos.workload import MAX_DROPS, Shared

# The result is made of the digests of what the job was given. The job sleeps so that faults find
# it running. Status 75 asks for another attempt.
_GRADER = f"""
payload=$(tr -d '"\\n')
case $payload in *{ILL_BEHAVED}*) exit 75;; esac
sleep 0.7
body=$(printf %s "$payload" | sha256sum)
if [ -e {content.FILE_NAME} ]; then file=$(sha256sum {content.FILE_NAME}); fi
printf '"%.16s %.16s"' "$body" "$file"
"""
_MAX_UNFINISHED = 4


class Working(Submitter):
    queue = "worker"
    consumers = 0
    first_ill, ill_every = 24, 25

    def __init__(self, project: str, shared: Shared) -> None:
        super().__init__(project, shared)
        self._unfinished: Counter[str] = Counter()
        """For each well-behaved submission with no callback yet, the kills that it has seen."""
        self._callbacks_read = 0

    async def produce_one(self, client: Client, number: int) -> int:
        while self.producing and len(self._still_unfinished()) >= _MAX_UNFINISHED:
            await asyncio.sleep(0.2)
        if self.producing:
            await super().produce_one(client, number)
        return 0

    def new_submission(self, client: Client, number: int) -> tuple[str, bytes, Item]:
        body, file, item = super().new_submission(client, number)
        if ILL_BEHAVED not in item.mark:
            self._unfinished[item.mark] = 0
        return body, file, replace(item, result=content.abridged(f"{item.digest} {item.file}"))

    def may_kill(self) -> bool:
        """A `kill -9` costs the running job an attempt, so no job may see too many of them."""
        unfinished = self._still_unfinished()
        if allowed := max(unfinished.values(), default=0) < MAX_DROPS:
            unfinished.update(list(unfinished))
        return allowed

    def _still_unfinished(self) -> Counter[str]:
        callbacks = self.shared.history.callbacks
        for callback in callbacks[self._callbacks_read :]:
            self._unfinished.pop(callback.item.mark, None)
        self._callbacks_read = len(callbacks)
        return self._unfinished


class WorkerProcess:
    """One `checkerq worker` with default settings. It reaches one server, through the relay."""

    def __init__(self, site: Site, number: int, queue: Working) -> None:
        self._site, self._url, self.queue = site, site.relayed_urls[number], queue
        self._log: Path = site.folder / f"worker-{number}.log"
        self.start()

    def start(self) -> None:
        arguments = ["worker", self.queue.queue, "--url", self._url, "--", "sh", "-c", _GRADER]
        with self._log.open("a") as log:
            self._process = self._site.run(arguments, f"{self.queue.project}.consumer", log)

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        if (status := self._process.poll()) is not None:
            last_words = self._log.read_text()[-1000:]
            self._report(f"a checkerq worker exited by itself, with {status}: {last_words}")
        self._process.send_signal(how)
        try:
            self._process.wait(30)
        except subprocess.TimeoutExpired:
            self._report("a checkerq worker did not stop on SIGTERM")
            self._process.kill()
            self._process.wait()

    def close(self) -> None:
        if self._process.returncode is None:
            self.stop()

    def _report(self, trouble: str) -> None:
        self.queue.shared.history.troubles.append(trouble)
