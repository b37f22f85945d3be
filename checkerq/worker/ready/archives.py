"""Unpacks a zip or tar file that anyone may have made."""

import errno
import lzma
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO

from checkerq.worker import names

MAX_FILES = 5000
_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz")
_CLUTTER = {"__MACOSX", ".DS_Store", "Thumbs.db", "desktop.ini"}
_MAX_ENTRIES = 4 * MAX_FILES
_ENCRYPTED, _UTF8_NAME = 0x1, 0x800
_CHUNK_BYTES = 1 << 20
_DAMAGE = (
    *(zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError),
    *(EOFError, NotImplementedError, ValueError, OverflowError, RecursionError, MemoryError),
)


class BadArchive(Exception):
    pass


@dataclass(frozen=True)
class _Member:
    name: str
    size: int
    mode: int
    open: Callable[[], IO[bytes] | None]


def is_archive(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES)


def is_clutter(name: str) -> bool:
    """Whether macOS or Windows made this file, and not the person."""
    return any(part in _CLUTTER or part.startswith("._") for part in name.split("/"))


def unpack(archive: Path, folder: Path, most_bytes: int) -> list[str]:
    """Return a note for each file that was renamed or left out."""
    try:
        with archive.open("rb") as file:
            is_zip = file.read(2) == b"PK" and zipfile.is_zipfile(file)
        if is_zip or not tarfile.is_tarfile(archive):
            with zipfile.ZipFile(archive) as zipped:
                return _write(_zip_members(zipped), folder, most_bytes)
        with tarfile.open(archive, encoding="utf-8") as tar:
            return _write(_tar_members(tar), folder, most_bytes)
    except (*_DAMAGE, OSError) as error:
        # Decompressors raise OSError with no number, and a bad offset gives EINVAL.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise
        raise BadArchive(f"it is damaged, or is not a zip or tar file ({error})") from None


def _zip_members(zipped: zipfile.ZipFile) -> Iterator[_Member]:
    for info in zipped.infolist():
        if info.flag_bits & _ENCRYPTED:
            raise BadArchive("it has a password")
        name, mode = info.filename, info.external_attr >> 16
        if not info.flag_bits & _UTF8_NAME:
            # macOS writes UTF-8 and does not say so.
            with suppress(UnicodeError):
                name = name.encode("cp437").decode()
        kind = stat.S_IFDIR if name.endswith(("/", "\\")) else stat.S_IFMT(mode) or stat.S_IFREG
        yield _Member(name, info.file_size, kind | mode & 0o777, partial(zipped.open, info))


def _tar_members(tar: tarfile.TarFile) -> Iterator[_Member]:
    for info in tar:
        kind = stat.S_IFREG if info.isreg() else stat.S_IFDIR if info.isdir() else stat.S_IFLNK
        yield _Member(
            info.name, info.size, kind | info.mode & 0o777, partial(tar.extractfile, info)
        )


def _write(members: Iterator[_Member], folder: Path, most_bytes: int) -> list[str]:
    files: dict[str, _Member] = {}
    notes, size = [], 0
    too_many = BadArchive(f"it holds more than {MAX_FILES} files")
    for member in islice(members, _MAX_ENTRIES):
        if (size := size + max(member.size, 0)) > most_bytes:
            raise BadArchive(f"it holds more than {most_bytes} bytes")
        name = member.name.replace("\\", "/").removeprefix("./")
        if stat.S_ISDIR(member.mode) or is_clutter(name):
            continue
        if stat.S_ISREG(member.mode):
            files[name] = member
        else:
            notes.append(f"The file {name!r} was left out, as it is a link or a device.")
    if len(files) > MAX_FILES or next(members, None):
        raise too_many
    places = names.places(files)
    if len({parent for place in places.values() for parent in place.parents}) > MAX_FILES:
        raise too_many
    for name, member in files.items():
        path = folder / places[name]
        path.parent.mkdir(parents=True, exist_ok=True)
        source = member.open()
        assert source
        # Neither library gives more bytes than the size that a member declares.
        with source, path.open("wb") as target:
            while chunk := source.read(_CHUNK_BYTES):
                target.write(chunk)
        path.chmod(0o755 if member.mode & 0o100 else 0o644)
    return notes + names.changes(places)
