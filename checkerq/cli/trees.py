"""Finds the files of a folder that are worth sending."""

import os
from pathlib import Path
from typing import NamedTuple, Self

from checkerq.errors import BadSetting

_JUNK = frozenset(
    {
        ".git",
        ".hg",
        ".svn",
        "__MACOSX",
        ".DS_Store",
        "Thumbs.db",
        "desktop.ini",
        "__pycache__",
        ".ipynb_checkpoints",
        ".pytest_cache",
        ".mypy_cache",
        ".venv",
        "node_modules",
    }
)


class Tree(NamedTuple):
    files: dict[str, Path]
    left_out: dict[str, str]
    """Why each path that is not junk is missing from `files`."""

    def sendable(self) -> Self:
        """Refuses work that has no files, or that would lose one because of its name."""
        if bad := [readable(name) for name in self.files if not is_text(name)]:
            raise BadSetting(f"The name of {bad[0]} is not valid Unicode. Rename it.")
        if not self.files:
            causes = "".join(f" {name}: {why}." for name, why in self.left_out.items())
            raise BadSetting(f"The folder has no files to send.{causes}")
        return self


def is_junk(name: str) -> bool:
    """Whether a tool or an operating system made it, and not the learner."""
    return name in _JUNK or name.startswith("._")


def is_text(name: str) -> bool:
    return readable(name) == name


def readable(name: str) -> str:
    """The name, with an escape for each byte that is not valid Unicode."""
    return name.encode(errors="surrogateescape").decode(errors="backslashreplace")


def files_of(path: Path) -> dict[str, Path]:
    """A folder's files by their relative paths, or a lone file by its name."""
    return read_tree(path).files


def read_tree(path: Path) -> Tree:
    if not path.is_dir():
        return Tree({path.name: path}, {})
    root, files, left_out = path.resolve(), {}, {}
    for folder, folders, names in os.walk(path, onerror=_raise):
        folders[:] = [name for name in folders if not is_junk(name)]
        links = [name for name in folders if Path(folder, name).is_symlink()]
        for file in (Path(folder, name) for name in (*names, *links) if not is_junk(name)):
            name = file.relative_to(path).as_posix()
            if why := _why_left_out(file, root):
                left_out[readable(name)] = why
            else:
                files[name] = file
    return Tree(dict(sorted(files.items())), dict(sorted(left_out.items())))


def _why_left_out(file: Path, root: Path) -> str | None:
    # Such a link could name any of the sender's own files.
    if not Path(os.path.realpath(file)).is_relative_to(root):
        return "it is a link that leads outside the folder"
    if file.is_file():
        return None
    if file.is_dir():
        return "it is a link to a folder"
    return "it is a broken link" if file.is_symlink() else "it is not an ordinary file"


def _raise(error: OSError) -> None:
    raise error
