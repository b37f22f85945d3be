"""The table of languages, and the choice of one for a folder of source files."""

import codecs
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import msgspec

from checkerq.worker.faults import WorkerFault

_Words = Annotated[list[str], msgspec.Meta(min_length=1)]
_HEAP_WITH_NO_LIMIT, _RUNTIME_MEGABYTES = 2048, 96
_TOOLS_FOLDERS = {"node_modules", "site-packages", "CMakeFiles"}
_TEST_NAME = re.compile(r"tests?([_-].*)?|Test[A-Z].*|.*([._-]tests?|Tests?|\.spec)")


class Language(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    name: str
    extensions: _Words
    run: _Words
    compile: list[str] = []
    aliases: list[str] = []
    env: dict[str, str] = {}
    entry: str | None = None
    """A pattern that is found in the file where a program starts."""
    looks_like: str | None = None
    """A pattern that tells the language of an answer that has no name. `entry` is the default."""
    probe: str | None = None
    """A program that does nothing. If it fails too, an answer's failure is not the learner's."""

    @property
    def programs(self) -> list[str]:
        firsts = [words[0] for words in (self.compile, self.run) if words]
        return [word for word in firsts if not word.startswith(("./", "{"))]


@dataclass(frozen=True)
class Source:
    """A program's files, relative to `folder`."""

    language: Language
    folder: Path
    files: list[Path]
    main: Path

    def command(self, words: Sequence[str], memory: int | None) -> list[str]:
        megabytes = memory >> 20 if memory else _HEAP_WITH_NO_LIMIT
        package = re.search(r"(?m)^\s*package\s+([\w.]+)\s*;", _text(self.folder / self.main))
        values = {
            "main": f"./{self.main}",
            "class": f"{package[1]}.{self.main.stem}" if package else self.main.stem,
            # A virtual machine needs memory beside its heap.
            "heap": str(max(megabytes - _RUNTIME_MEGABYTES, megabytes // 2)),
        }
        argv = []
        for word in words:
            if word == "{sources}":
                argv += [f"./{file}" for file in self.files]
            else:
                argv.append(re.sub(r"\{(main|class|heap)\}", lambda m: values[m[1]], word))
        return argv


def load(extra: Path | None = None) -> list[Language]:
    """A user's language comes first. Under a built-in name, it changes only the keys it gives."""
    table = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
    try:
        own = tomllib.loads(extra.read_text(encoding="utf-8-sig")) if extra else {}
        entries = [
            {**table.get(name, {}), **own.get(name, {}), "name": name}
            for name in dict.fromkeys([*(name for name in own if name not in table), *table])
        ]
        languages = msgspec.convert(entries, list[Language])
        for language in languages:
            re.compile(language.entry or "")
            re.compile(language.looks_like or "")
    except (OSError, ValueError, TypeError, re.error) as error:
        raise WorkerFault(f"{extra} is not a table of languages: {error}.") from None
    return languages


def source_in(
    folder: Path, languages: Sequence[Language], preferred: Sequence[str] = ()
) -> Source | None:
    files = sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    environments = {file.parent for file in files if file.name == "pyvenv.cfg"} - {Path()}
    files = [
        file
        for file in files
        if environments.isdisjoint(file.parents)
        and not any(part.startswith(".") or part in _TOOLS_FOLDERS for part in file.parts)
    ]

    def starts(file: Path, language: Language) -> bool:
        return bool(language.entry and re.search(language.entry, _text(folder / file)))

    def is_own_test(file: Path, language: Language) -> bool:
        """A learner's test has a second main function, or needs a library that is not here."""
        is_named_so = _TEST_NAME.fullmatch(file.stem) is not None
        return is_named_so and (starts(file, language) or "org.junit" in _text(folder / file))

    def rank(file: Path, language: Language) -> tuple[int, ...]:
        named = file.stem.lower() in ("main", "__main__")
        is_program = not is_own_test(file, language)
        return str(file) in preferred, named, starts(file, language), is_program, -len(file.parts)

    choices = [(file, one) for one in languages for file in files if file.suffix in one.extensions]
    if not choices:
        return None
    main, language = max(choices, key=lambda choice: rank(*choice))
    files = [file for file in files if file.suffix in language.extensions]
    files = [file for file in files if file == main or not is_own_test(file, language)]
    return Source(language, folder, files, main)


def named_for_its_class(source: Source) -> Source:
    """Files that an LMS has collected are named after learners, which Java does not allow."""
    text = _text(source.folder / source.main)
    if len(source.files) > 1 or "{class}" not in source.language.run:
        return source
    if re.search(rf"\b(class|enum|interface|record)\s+{re.escape(source.main.stem)}\b", text):
        return source
    main = source.main.with_name(name_for(text, [source.language]))
    if main.suffix != source.main.suffix or (source.folder / main).exists():
        return source
    (source.folder / source.main).rename(source.folder / main)
    return Source(source.language, source.folder, [main], main)


def convert_to_utf8(source: Source) -> bool:
    """Undo the encodings of Windows editors, and return whether any file had one."""
    changed = False
    for path in (source.folder / file for file in source.files):
        data = path.read_bytes()
        is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        try:
            text = data.decode("utf-16" if is_wide else "utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
        if text.encode() != data:
            path.write_bytes(text.encode())
            changed = True
    return changed


def name_for(text: str, languages: Sequence[Language]) -> str:
    """A file name for an answer that was typed into a box."""
    for language in languages:
        pattern = language.entry if language.looks_like is None else language.looks_like
        if pattern is not None and re.search(pattern, text):
            # Java requires a public class to be in a file of its name.
            named = re.search(r"(?m)^(?:public\s+(?:final\s+)?)class\s+(\w{1,200})", text)
            named = named or re.search(r"\bclass\s+(\w{1,200})", text)
            stem = named[1] if named and "{class}" in language.run else "main"
            return stem + language.extensions[0]
    return "answer.txt"


def _text(path: Path) -> str:
    with path.open(errors="replace") as file:
        return file.read(1 << 20)
