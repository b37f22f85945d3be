"""Copies folders into and out of a run's own file system.

This code may be root, and a job may have put links anywhere. So it works through open folders,
one name at a time, and never follows a link.
"""

import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

MAX_DEPTH = 100
_PAGE = 4096


@contextmanager
def opened(name: str | Path, parent: int | None = None) -> Iterator[int]:
    fd = os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
    try:
        yield fd
    finally:
        os.close(fd)


@contextmanager
def opened_within(top: int, path: Path) -> Iterator[int]:
    first, *rest = path.parts
    with opened(first, top) as folder:
        if rest:
            with opened_within(folder, Path(*rest)) as inner:
                yield inner
        else:
            yield folder


def size_of(folder: int, depth: int = 0) -> int:
    """The bytes that a copy would take. Sparse files and hard links count in full."""
    total = 0
    for name, facts in _entries(folder):
        total += -(-facts.st_size // _PAGE) * _PAGE if stat.S_ISREG(facts.st_mode) else 0
        if stat.S_ISDIR(facts.st_mode) and depth < MAX_DEPTH:
            with opened(name, folder) as inner:
                total += size_of(inner, depth + 1)
    return total


def unlock(folder: int, depth: int = 0) -> None:
    """Undo a run's `chmod 0`. Its processes are dead, so no entry can turn into a link."""
    os.fchmod(folder, 0o700)
    for name, facts in _entries(folder):
        if stat.S_ISREG(facts.st_mode) and not facts.st_mode & 0o400:
            os.chmod(name, 0o600, dir_fd=folder)
        elif stat.S_ISDIR(facts.st_mode) and depth < MAX_DEPTH:
            os.chmod(name, 0o700, dir_fd=folder)
            with opened(name, folder) as inner:
                unlock(inner, depth + 1)


def copy_in(source: int, target: int, owner: int, depth: int = 0) -> None:
    """Names that the target already has are left alone. An `owner` of -1 changes no owner."""
    taken = set(os.listdir(target))
    for name, facts in _entries(source):
        if stat.S_ISDIR(facts.st_mode) and depth < MAX_DEPTH:
            if name not in taken:
                os.mkdir(name, 0o755, dir_fd=target)
            with opened(name, source) as old, opened(name, target) as new:
                # Another file system here is a toolchain, or covers a hidden folder.
                if os.fstat(new).st_dev == os.fstat(target).st_dev:
                    copy_in(old, new, owner, depth + 1)
        elif name in taken:
            continue
        elif stat.S_ISREG(facts.st_mode):
            _copy_file(name, source, target, owner)
        elif stat.S_ISLNK(facts.st_mode):
            os.symlink(os.readlink(name, dir_fd=source), name, dir_fd=target)
    os.fchown(target, owner, owner)


def copy_back(source: int, target: int, depth: int = 0) -> None:
    """Make the target like the source. New links are left out, as a grader might follow them."""
    now, before = dict(_entries(source)), dict(_entries(target))
    for name, old in list(before.items()):
        if name in now and _version(now[name]) == _version(old):
            continue
        del before[name]
        if stat.S_ISDIR(old.st_mode):
            shutil.rmtree(name, dir_fd=target)
        else:
            os.unlink(name, dir_fd=target)
    for name, facts in now.items():
        if stat.S_ISDIR(facts.st_mode) and depth < MAX_DEPTH:
            with suppress(FileExistsError):
                os.mkdir(name, 0o755, dir_fd=target)
            with opened(name, source) as inner_source, opened(name, target) as inner_target:
                copy_back(inner_source, inner_target, depth + 1)
        elif stat.S_ISREG(facts.st_mode) and name not in before:
            _copy_file(name, source, target, -1)


def _version(facts: os.stat_result) -> tuple[int, ...]:
    if stat.S_ISREG(facts.st_mode):
        return stat.S_IFREG, facts.st_mode & 0o100, facts.st_size, facts.st_mtime_ns
    return (stat.S_IFMT(facts.st_mode),)


def _entries(folder: int) -> list[tuple[str, os.stat_result]]:
    with os.scandir(folder) as entries:
        return [(entry.name, entry.stat(follow_symlinks=False)) for entry in entries]


def _copy_file(name: str, source: int, target: int, owner: int) -> None:
    reading = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=source)
    with os.fdopen(reading, "rb") as old:
        facts = os.fstat(reading)
        mode = 0o755 if facts.st_mode & 0o100 else 0o644
        writing = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode, dir_fd=target)
        with os.fdopen(writing, "wb") as new:
            if stat.S_ISREG(facts.st_mode):
                shutil.copyfileobj(old, new)
            new.flush()
            os.utime(writing, ns=(facts.st_atime_ns, facts.st_mtime_ns))
            os.fchown(writing, owner, owner)
