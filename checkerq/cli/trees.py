"""Finds the files of a folder that are worth sending."""

import os
from pathlib import Path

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


def is_junk(name: str) -> bool:
    """Whether a tool or an operating system made it, and not the learner."""
    return name in _JUNK or name.startswith("._")


def files_of(path: Path) -> dict[str, Path]:
    """A folder's files by their relative paths, or a lone file by its name.

    A link that leads out of the folder is left out. It could name any of the sender's own files.
    """
    if not path.is_dir():
        return {path.name: path}
    root, files = path.resolve(), {}
    for folder, folders, names in os.walk(path, onerror=_raise):
        folders[:] = [name for name in folders if not is_junk(name)]
        for file in (Path(folder, name) for name in names if not is_junk(name)):
            if file.is_file() and file.resolve().is_relative_to(root):
                files[file.relative_to(path).as_posix()] = file
    return dict(sorted(files.items()))


def _raise(error: OSError) -> None:
    raise error
