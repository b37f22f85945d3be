"""What a grader written in Python is given."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal


class TryAgain(Exception):
    """Raise it for a temporary failure, such as a database being down. The job is retried."""


@dataclass(frozen=True, kw_only=True)
class Job:
    id: str
    queue: str
    type: str
    payload: Any
    owner: str | None = None
    files: Mapping[str, Path] = field(default_factory=dict)
    """Each file's name as it was submitted, and where it has been saved."""
    _progress: Path | None = field(default=None, repr=False)

    @property
    def answer(self) -> bytes:
        """The `student` of a coderesponse payload, decoded, or else the only file's content."""
        # An XQueue answer that is too large for the payload comes only as a file.
        if self.type == "coderesponse" and (self.payload["student"] or len(self.files) != 1):
            return base64.b64decode(self.payload["student"])
        if len(self.files) != 1:
            raise ValueError(f"The submission must have one file, not {len(self.files)}.")
        return next(iter(self.files.values())).read_bytes()

    def task(self, name: str, state: Literal["COMPLETED", "FAILED", "SKIPPED"]) -> None:
        """Tell whoever follows the submission how one step went."""
        if self._progress is not None:
            with self._progress.open("a", encoding="utf-8", errors="replace") as progress:
                progress.write(f"{state} {' '.join(name.split())}\n")
