"""What the worker tells a ready-made grader."""

import hashlib
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import msgspec

from checkerq.worker.ready.languages import Language


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    cache: str
    """A folder that lasts as long as the worker. No answer can see it."""
    answer_files: list[str]
    test_time_limit: float | None
    memory_limit: int | None
    output_limit: int
    disk_limit: int
    env: dict[str, str]
    started_at: float = msgspec.field(default_factory=time.time)
    """When the worker started, by the clock that files go by."""
    languages: list[Language] = []
    installed: list[str] = []
    """The names of the languages that this worker can run."""
    path: str = ""
    command: list[str] = []
    reads: list[str] = []
    handlers: list[dict[str, Any]] = []

    @classmethod
    def parse(cls, text: str) -> Self:
        return msgspec.json.decode(text, type=cls)

    def cached(self, sources: Iterable[Path]) -> Path:
        """The place in the cache for something made from these files, as they are now."""
        facts = [(path, path.stat().st_size, path.stat().st_ctime_ns) for path in sorted(sources)]
        return Path(self.cache, hashlib.sha256(repr(facts).encode()).hexdigest()[:32])
