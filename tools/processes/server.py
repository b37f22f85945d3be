"""Real server processes."""

import os
import re
import signal
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

CHECKERQ = (sys.executable, "-m", "checkerq")


def environment(**extra: object) -> dict[str, str]:
    """This environment without the developer's own checkerq and proxy settings."""
    kept = {k: v for k, v in os.environ.items() if not re.search(r"^CHECKERQ_|(?i:_proxy$)", k)}
    return kept | {name: str(value) for name, value in extra.items()}


def until(condition: Callable[[], T | None], seconds: float = 30) -> T:
    """Wait until another process makes `condition` true. The time limit only prevents a hang."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def start_process(
    command: Sequence[str],
    arguments: Sequence[str],
    folder: Path,
    env: Mapping[str, str],
    log: Path,
) -> subprocess.Popen[bytes]:
    """The process leads a new session, and all its output goes to `log`."""
    with log.open("w") as output:
        return subprocess.Popen(
            [*command, *arguments],
            cwd=folder,
            env=env,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )


def _is_dead(pid: str) -> bool:
    try:
        status = Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return True
    return "State:\tZ" in status and "Threads:\t1\n" in status


class Server:
    subcommand = "serve"

    def __init__(
        self,
        arguments: Iterable[object],
        folder: Path,
        env: Mapping[str, object] | None = None,
        command: Sequence[str] = CHECKERQ,
        start: Callable[..., subprocess.Popen[bytes]] = start_process,
    ) -> None:
        self._log = folder / f"server-{uuid.uuid4().hex[:8]}.log"
        words = [self.subcommand, *map(str, arguments)]
        self.process = start(command, words, folder, environment(**env or {}), self._log)
        try:
            self.url: str = until(self._announced)[1]
        except BaseException:
            self.kill()
            raise

    @property
    def output(self) -> str:
        return self._log.read_text()

    @property
    def address(self) -> str:
        return self.url.partition("://")[2]

    def stop(self) -> int:
        """Sends SIGTERM, and returns the exit status."""
        self.process.terminate()
        return self.process.wait(60)

    def kill(self) -> None:
        """Sends SIGKILL to the server and its workers."""
        if self.process.returncode is None:
            pid, workers = self.process.pid, []
            with suppress(OSError):
                workers = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
            with suppress(ProcessLookupError):
                os.killpg(pid, signal.SIGKILL)
            self.process.wait()
            # A worker holds the listening socket until it has died, and a restart needs that port.
            until(lambda: all(map(_is_dead, workers)))

    def _announced(self) -> re.Match[str] | None:
        found = re.search(r"is serving (\S+)\n", self.output)
        assert found or self.process.poll() is None, self.output
        return found
