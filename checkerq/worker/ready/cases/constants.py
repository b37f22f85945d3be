"""The `constants` of problem.yaml, which replace `{{NAME}}` in programs and settings."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from checkerq.worker.ready import answers


class Constants:
    def __init__(self, declared: Mapping[str, object]) -> None:
        self._values: dict[bytes, bytes] = {}
        for name, value in declared.items():
            forms = value if isinstance(value, dict) else {"value": value}
            texts = {f"{name}.{form}": str(text) for form, text in forms.items()}
            texts[name] = str(forms.get("value"))
            self._values |= {key.encode(): text.encode() for key, text in texts.items()}

    def fill(self, data: bytes) -> bytes:
        return re.sub(rb"\{\{([\w.]+)\}\}", lambda m: self._values.get(m[1], m[0]), data)

    def copy(self, source: Path, names: Iterable[Path], target: Path) -> None:
        for name in names:
            answers.overlay(source, [name], target)
            (target / name).write_bytes(self.fill((target / name).read_bytes()))
